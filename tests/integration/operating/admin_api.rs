//! The admin listener, and who may use it.

use crate::support::client::{fetch, get, get_json};
use crate::support::*;

fn post(url: &str) -> (u16, Value) {
    let (status, body) = fetch("POST", url, &[("authorization", &format!("Bearer {TOKEN}"))], None);
    (status, serde_json::from_str(&body).unwrap())
}

#[test]
fn the_api_lists_pages_and_acts() {
    let receiver = Receiver::failing_first(3);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    let api = rig.admin() + "api";
    rig.publish(votes(3));
    rig.wait_for(3, "exhausted");

    let first =
        get_json(&format!("{api}/deliveries?status=exhausted&user=ZO%C3%8B%F0%9F%98%8A&limit=2"));
    let second = get_json(&format!("{api}/deliveries?limit=2&before={}", first["next"]));
    assert_eq!(
        [
            first["deliveries"].as_array().unwrap().clone(),
            second["deliveries"].as_array().unwrap().clone()
        ]
        .concat(),
        rig.json("deliveries")
    );
    assert_eq!(
        get_json(&format!("{api}/attempts?since=1h"))["attempts"].as_array().unwrap().len(),
        3
    );
    assert_eq!(get_json(&format!("{api}/status"))["counts"]["exhausted"], 3);
    wait_until("the chart", || {
        get_json(&format!("{api}/activity?range=1h"))["buckets"]
            .as_array()
            .unwrap()
            .iter()
            .map(|bucket| bucket["exhausted"].as_u64().unwrap())
            .sum::<u64>()
            == 3
    });
    for (path, status) in [
        ("deliveries?status=lost", 400),
        ("deliveries?usr=a", 400),
        ("deliveries/none", 404),
        ("none", 404),
    ] {
        let (found, body) = rig.api("GET", path, Value::Null);
        assert!(found == status && body["hint"].is_string(), "{path}: {found} {body}");
    }

    assert_eq!(post(&format!("{api}/endpoints/srv/pause")).1["changed"], true);
    assert_eq!(get_json(&format!("{api}/endpoints"))["endpoints"][0]["state"], "paused");
    let test = post(&format!("{api}/endpoints/srv/test")).1;
    assert_eq!(test["status"], "delivered");
    assert_eq!(post(&format!("{api}/deliveries/{}/replay", test["id"].as_str().unwrap())).0, 409);
    assert_eq!(
        [post(&format!("{api}/replay")).0, post(&format!("{api}/endpoints/none/pause")).0],
        [400, 404]
    );
    assert_eq!(
        post(&format!("{api}/replay?status=exhausted")).1,
        json!({"replayed": 3, "more": false, "next": null, "held_back": {"paused": 3}})
    );
    rig.wait_for(3, "pending");
    post(&format!("{api}/endpoints/srv/resume"));
    rig.wait_for(4, "delivered");
}

#[test]
fn actions_need_the_token_and_other_sites_get_nothing() {
    let mut rig = Rig::running(&(reward("srv", "", "") + ADMIN));
    let admin = rig.admin();
    let bearer = format!("Bearer {TOKEN}");
    let status = |method, path: &str, headers: &[(&str, &str)]| {
        fetch(method, &format!("{admin}{path}"), headers, None).0
    };
    assert_eq!(status("POST", "api/endpoints/srv/pause", &[]), 401);
    assert_eq!(
        status(
            "POST",
            "api/endpoints/srv/pause",
            &[("authorization", &bearer), ("origin", "https://evil.example")]
        ),
        403
    );
    assert_eq!(status("GET", "api/deliveries", &[("host", "evil.example")]), 401);
    assert_eq!(status("GET", "api/deliveries", &[("sec-fetch-site", "cross-site")]), 403);

    rig.configure(&(reward("srv", "", "") + "[admin]\nlisten = '127.0.0.1:0'")).reload();
    assert_eq!(status("POST", "api/endpoints/srv/pause", &[("authorization", &bearer)]), 403);
    assert_eq!(status("GET", "api/deliveries", &[("x-forwarded-for", "192.0.2.7")]), 403);
    assert_eq!(rig.json("status")[0]["endpoints"][0]["paused_by"], Value::Null);
}

#[test]
fn no_secret_is_in_any_output_page_or_file() {
    const SECRETS: [&str; 7] = [
        "sign/1ng+key",
        "url-pa55word",
        "path-T0ken",
        "query-T0ken",
        "header-T0ken",
        "bWU6dXJsLXBhNTV3b3Jk",
        TOKEN,
    ];
    let echo = |request: &Request| {
        format!(
            "{} {:?} {} sign\\/1ng+key sign%2F1ng%2Bkey url-pa55word",
            request.target, request.headers, SECRETS[0]
        )
    };
    let receiver = Receiver::new(move |request| match request.index % 4 {
        0 => Answer::Body(500, echo(request)),
        1 => Answer::with_header(302, &format!("Location: {}&key={}", request.target, SECRETS[0])),
        2 => Answer::Body(403, "x".repeat(992) + SECRETS[0]),
        _ => Answer::Close(echo(request).into()),
    });
    let url =
        receiver.url.replace("://", "://me:url-pa55word@") + "/hook/path-T0ken?key=query-T0ken";
    let settings = "secret = 'sign/1ng+key'\nheaders = { X-Key = 'Bearer header-T0ken' }\nschedule = ['100ms', '100ms', '100ms']";
    let mut rig = Rig::new();
    let mut daemon = rig
        .configure(&(endpoint("forum", "xenforo", &url, settings) + ADMIN))
        .command("run --log-level trace");
    rig.launch(&mut daemon);
    rig.write("event", r#"{"type":"post.insert","eventId":"e"}"#);
    rig.cli("publish event");
    rig.wait_for(1, "exhausted");
    assert_eq!(receiver.requests()[0].headers["xf-webhook-secret"], SECRETS[0]);

    let commands = [
        "check --connect",
        "test forum",
        "log",
        "log --json",
        "deliveries",
        "show e",
        "show e --json",
        "status",
        "publish event --dry-run",
        "backup copy.db",
    ];
    let mut seen: Vec<_> = commands.map(|arguments| rig.try_cli(arguments).1).into();
    seen.extend(
        [
            "",
            "metrics",
            "readyz",
            "api/status",
            "api/endpoints",
            "api/attempts",
            "api/deliveries/e",
        ]
        .map(|path| {
            get(&format!("{}{path}", rig.admin().replace("://", &format!("://anyone:{TOKEN}@"))))
        }),
    );
    seen.extend(
        ["hookhop.db", "hookhop.db-wal", "copy.db", "daemon.out"].map(|name| {
            String::from_utf8_lossy(&std::fs::read(rig.path(name)).unwrap()).into_owned()
        }),
    );
    let seen = seen.concat();
    for secret in SECRETS.into_iter().chain(["sign/1n", "1ng+key", "1ng%2Bkey", "guest:guest"]) {
        assert!(!seen.contains(secret), "{secret}");
    }
    assert!(seen.contains("/hook/***?key=***"));
}

/// The status and the challenge of a request with no token.
fn challenge(method: &str, address: &str, path: &str) -> String {
    use std::io::{Read, Write};
    let mut stream = std::net::TcpStream::connect(address).unwrap();
    write!(stream, "{method} {path} HTTP/1.0\r\nHost: hooks.example\r\nContent-Length: 0\r\n\r\n")
        .unwrap();
    let mut reply = String::new();
    stream.read_to_string(&mut reply).unwrap();
    let reply = reply.to_lowercase();
    let scheme = reply.split_once("www-authenticate: ").map_or("none", |(_, rest)| &rest[..5]);
    format!("{} {scheme}", &reply[9..12])
}

#[test]
fn behind_nginx_every_route_asks_for_a_login() {
    let mut rig = Rig::running(&(reward("srv", "", "") + ADMIN));
    let bare = free_port();
    let forwarding = free_port();
    let pass = format!("proxy_pass {};", rig.admin());
    let _nginx = nginx::start(
        &rig,
        &format!(
            "access_log off; server {{ listen 127.0.0.1:{bare}; location / {{ {pass} }} }}
             server {{ listen 127.0.0.1:{forwarding}; location / {{ {pass} proxy_set_header Host $http_host;
                 proxy_set_header X-Forwarded-For $proxy_add_x_forwarded_for; }} }}"
        ),
    );
    let [bare, forwarding] = [bare, forwarding].map(|port| format!("127.0.0.1:{port}"));
    assert_eq!(challenge("GET", &bare, "/api/deliveries"), "401 basic");
    assert_eq!(challenge("GET", &forwarding, "/metrics"), "401 basic");

    rig.configure(&(reward("srv", "", "") + ADMIN + "require_token = true")).reload();
    let reads = "/ /app.js /healthz /readyz /metrics /api/status /api/activity /api/attempts \
                 /api/deliveries /api/deliveries/x /api/endpoints /none";
    let actions = "/api/replay /api/deliveries/x/replay /api/endpoints/srv/pause \
                   /api/endpoints/srv/resume /api/endpoints/srv/test";
    for proxy in [&bare, &forwarding] {
        for (method, paths) in [("GET", reads), ("POST", actions)] {
            for path in paths.split(' ') {
                assert_eq!(challenge(method, proxy, path), "401 basic", "{path}");
            }
        }
        get(&format!("http://anyone:{TOKEN}@{proxy}/api/deliveries"));
    }

    rig.configure("").reload();
    assert_eq!(challenge("GET", &bare, "/api/deliveries"), "403 none");
    assert_eq!(rig.configure("[admin]\nrequire_token = true").try_cli("check").0, 78);
}

#[test]
fn an_action_refuses_a_blank_filter() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&(reward("srv", &receiver.url, "schedule = []") + ADMIN));
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    for name in ["endpoint", "event", "event_id", "user", "since", "until", "cursor"] {
        for blank in ["", "%20"] {
            let (status, body) =
                post(&format!("{}api/replay?{name}={blank}&status=exhausted", rig.admin()));
            assert!(
                status == 400 && body["error"].as_str().unwrap().contains(name),
                "{name}: {body}"
            );
        }
    }
    assert_eq!(post(&format!("{}api/replay?status=&endpoint=srv", rig.admin())).0, 400);
    for flag in ["endpoint", "event", "user", "since", "until", "status"] {
        assert_eq!(
            rig.try_cli(&format!("replay --yes --status exhausted --{flag}=")).0,
            2,
            "{flag}"
        );
    }
    assert_eq!(rig.json("show h")[0]["run"], 1);
}

#[test]
fn the_openapi_document_is_valid() {
    let rig = Rig::running(ADMIN);
    rig.write("openapi.json", rig.api("GET", "openapi.json", Value::Null).1.to_string());
    let verdict = run(command("openapi-spec-validator").arg(rig.path("openapi.json")));
    assert!(verdict.contains("OK"), "{verdict}");
}
