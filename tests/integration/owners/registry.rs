//! Endpoints that a site manages through the API and the `endpoint` commands.

use std::os::unix::fs::PermissionsExt;

use crate::support::client::fetch;
use crate::support::pki::Identity;
use crate::support::*;

const NO_BODY: Value = Value::Null;

fn running(more: &str) -> Rig {
    Rig::running(&format!("{ADMIN}{FOR_OWNERS}{more}"))
}

fn set_of(names: &[&str], url: &str) -> Value {
    json!({"endpoints": names.iter().map(|name| (*name, json!({"protocol": "mmolove-reward", "server_id": name, "url": url}))).collect::<Value>()})
}

#[test]
fn a_test_after_a_put_has_the_new_url_and_secret_each_time_under_load() {
    let rounds = std::env::var("PUT_ROUNDS").map_or(100, |it| it.parse().unwrap());
    let receiver = Receiver::always(200);
    let busy = Receiver::always(200);
    let rig = running(&reward("busy", &busy.url, ""));
    for round in 0..rounds {
        rig.publish((0..5).map(|number| vote_for("busy", &format!("{round}-{number}"), "Mira")));
        rig.put_reward(
            "srv",
            &format!("{}/{round}", receiver.url),
            json!({"secret": format!("secret-{round}")}),
        );
        rig.api("POST", "endpoints/srv/test", NO_BODY);
        let request = &receiver.requests()[round];
        assert!(
            request.target == format!("/{round}")
                && request.is_signed_with(&format!("secret-{round}"))
        );
    }
}

#[test]
fn a_change_survives_a_kill_and_a_waiting_retry_uses_it() {
    let [old, new] = [500, 200].map(Receiver::always);
    let mut rig = running("");
    let secret =
        rig.put_reward("srv", &old.url, json!({"schedule": ["2s", "2s", "2s"]}))["secret"].clone();
    rig.publish([vote("h")]);
    rig.wait_for(1, "failed");
    let (status, patched) = rig.api("PATCH", "endpoints/srv", json!({"url": new.url}));
    rig.kill();
    assert_eq!((status, &patched["secret"]), (200, &Value::Null));
    rig.start();
    assert!(new.wait_for(1)[0].is_signed_with(secret.as_str().unwrap()));
    let changes = rig.api("GET", "endpoints/srv", NO_BODY).1["changes"].as_array().unwrap().clone();
    assert_eq!(brief(&changes[..1], "action keys by"), [r#"updated ["url"] api"#]);
    assert_eq!(
        rig.path("hookhop-endpoints.db").metadata().unwrap().permissions().mode() & 0o777,
        0o600
    );
    let shown = rig.api("GET", "endpoints/srv", NO_BODY).1;
    assert_eq!(rig.api("PUT", "endpoints/srv", shown).0, 200);
    rig.cli("test srv");
    assert!(new.requests().pop().unwrap().is_signed_with(secret.as_str().unwrap()));
    assert_eq!(
        [rig.api("DELETE", "endpoints/srv", NO_BODY).0, rig.api("GET", "endpoints/srv", NO_BODY).0],
        [204, 404]
    );
}

#[test]
fn a_sync_is_all_or_nothing() {
    let url = "http://127.0.0.1:1/";
    let rig = running(&reward("filed", url, ""));
    let (_, first) = rig.api("PUT", "endpoints", set_of(&["a", "b", "c"], url));
    assert_eq!(
        (&first["created"], first["secrets"].as_object().unwrap().len()),
        (&json!(["a", "b", "c"]), 3)
    );
    let before = rig.cli("endpoint list --json");

    let mut bad = set_of(&["a", "b", "d"], "http://127.0.0.1:2/");
    bad["endpoints"]["d"]["timeout"] = json!("long");
    let (status, error) = rig.api("PUT", "endpoints", bad);
    assert_eq!((status, brief(&[error], "endpoint field")), (400, vec!["d timeout".into()]));
    assert_eq!(rig.api("PUT", "endpoints", set_of(&["a"], url)).0, 409);
    assert_eq!(rig.api("PUT", "endpoints", set_of(&["a", "b", "filed"], url)).0, 409);
    assert_eq!(
        rig.api("PUT", "endpoints?dry_run=true", set_of(&["a", "b", "d"], url)).1,
        json!({"created": ["d"], "updated": [], "removed": ["c"], "unchanged": 2, "secrets": {}})
    );
    assert_eq!(rig.cli("endpoint list --json"), before);
    assert_eq!(
        rig.api("PUT", "endpoints?force=true", set_of(&["a"], url)).1["removed"],
        json!(["b", "c"])
    );
    assert_eq!(brief(&rig.json("endpoint list"), "name source"), ["a api", "filed file"]);
}

#[test]
fn a_strangers_values_reach_no_file_no_variable_and_no_private_address() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("filed", &receiver.url, "") + ADMIN));
    for (key, value) in [
        ("url", json!(receiver.url)),
        ("url", json!("http://0x7f.1/")),
        ("url", json!("ftp://a.example/")),
        ("url", json!("https://a.example/***")),
        ("secret_file", json!("config.toml")),
        ("secret_env", json!("PATH")),
        ("ca_file", json!("config.toml")),
        ("ca_pem", json!("config.toml")),
        ("protocol", json!("other")),
        ("concurrency", json!(0)),
        ("secret", json!(7)),
        ("headers", json!({"a": "b\nc"})),
        ("colour", json!("red")),
    ] {
        let mut settings =
            json!({"protocol": "mmolove-reward", "server_id": "srv", "url": "https://a.example/"});
        settings[key] = value;
        let (status, error) = rig.api("PUT", "endpoints/srv", settings);
        assert_eq!((status, error["field"].as_str()), (400, Some(key)), "{error}");
    }
    assert_eq!(rig.api("PUT", "endpoints/srv", json!({"key_id": "x".repeat(300_000)})).0, 413);
    assert_eq!(rig.api("PATCH", "endpoints/filed", json!({})).0, 409);
    for path in ["endpoints/filed", "openapi.json"] {
        assert_eq!(fetch("GET", &format!("{}api/{path}", rig.admin()), &[], None).0, 401);
    }

    // The file's endpoint leaves a warm connection to the very host that the stranger names.
    let by_name = receiver.url.replace("127.0.0.1", "localhost");
    rig.write("warm.inc", reward("warm", &by_name, ""));
    rig.cli("reload");
    rig.put_reward("srv", &by_name, NO_BODY);
    rig.publish([vote_for("warm", "a", "Mira")]);
    rig.wait_for(1, "delivered");
    rig.publish([vote("b")]);
    rig.wait_for(1, "skipped");
    assert_eq!(
        (brief(&rig.json("show b"), "reason"), receiver.count()),
        (vec!["unsafe_url".into()], 1)
    );
}

#[test]
fn ca_pem_is_trusted_for_its_endpoint_alone() {
    let identity = Identity::self_signed("127.0.0.1", false, 2100);
    let receiver = Receiver::tls(identity.server_config(None));
    let rig = running("");
    rig.put_reward("own", &receiver.url, json!({"ca_pem": identity.certificate.pem()}));
    rig.put_reward("other", &receiver.url, NO_BODY);
    let results =
        ["own", "other"].map(|name| rig.api("POST", &format!("endpoints/{name}/test"), NO_BODY).1);
    assert_eq!(brief(&results, "status"), ["delivered", "exhausted"]);
}

#[test]
fn setting_an_endpoint_up_brings_its_kept_votes() {
    let receiver = Receiver::always(200);
    let rig = running("");
    rig.publish([vote("early"), vote_for("another", "theirs", "Ida")]);
    rig.wait_for(2, "skipped");
    assert_eq!(rig.put_reward("srv", &receiver.url, json!({"verified": false}))["replayable"], 0);
    rig.publish([vote("unverified")]);
    rig.wait_for(3, "skipped");
    assert_eq!(
        brief(
            &[rig.put_reward("srv", &receiver.url, json!({"verified": true}))],
            "replayable replayed"
        ),
        ["2 0"]
    );
    assert_eq!(rig.api("PATCH", "endpoints/srv?replay_since=7d", json!({})).1["replayed"], 2);
    rig.wait_for(2, "delivered");
    assert_eq!(sorted(receiver.ids()), ["early", "unverified"]);
    assert_eq!(rig.put_reward("srv", &receiver.url, NO_BODY)["replayable"], 0);
}

#[test]
fn a_rotation_signs_twice_for_its_grace_also_across_a_sync() {
    let receiver = Receiver::always(200);
    let rig = running("");
    let settings = json!({"protocol": "standard-webhooks", "url": receiver.url});
    assert!(
        rig.api("PUT", "endpoints/e", settings.clone()).1["secret"]
            .as_str()
            .unwrap()
            .starts_with("whsec_")
    );
    let signatures = || {
        rig.api("POST", "endpoints/e/test", NO_BODY);
        receiver.requests().pop().unwrap().headers["webhook-signature"].split(' ').count()
    };
    rig.api("POST", "endpoints/e/rotate", NO_BODY);
    assert_eq!(
        (
            rig.api("PUT", "endpoints", json!({"endpoints": {"e": settings}})).1["unchanged"]
                .as_u64(),
            signatures()
        ),
        (Some(1), 2)
    );
    rig.api("POST", "endpoints/e/rotate", json!({"grace": "200ms"}));
    wait_until("the grace to end", || signatures() == 1);
}

#[test]
fn no_secret_is_shown_or_with_a_key_stored_and_a_wrong_key_damages_nothing() {
    const SECRETS: [&str; 3] = ["sign-Me-123", "Url-t0ken-456", "Header-789"];
    let receiver =
        Receiver::new(|request| Answer::Body(500, format!("{request:?} {}", SECRETS[0])));
    let mut rig = running("");
    let url = format!("{}/{}", receiver.url, SECRETS[1]);
    let more = json!({"secret": SECRETS[0], "headers": {"X-Key": SECRETS[2]}});
    rig.put_reward("before-the-key", &url, more.clone());
    rig.write("key", "k".repeat(32));
    let with_key = format!("{ADMIN}{FOR_OWNERS}key_file = 'key'");
    rig.configure(&with_key).cli("reload");
    let mut shown = rig.put_reward("srv", &url, more).to_string()
        + &rig.api("POST", "endpoints/srv/test", NO_BODY).1.to_string();
    for path in ["endpoints/srv", "endpoints", "status", "attempts"] {
        shown += &rig.api("GET", path, NO_BODY).1.to_string();
    }
    shown.extend(
        [
            "endpoint list",
            "endpoint show srv",
            "check",
            "status",
            "backup log.bak --registry registry.bak",
        ]
        .map(|it| rig.try_cli(it).1),
    );
    rig.kill();
    let entries = std::fs::read_dir(rig.path("")).unwrap().map(|entry| entry.unwrap().path());
    for file in entries.filter(|path| path.is_file()) {
        shown += &String::from_utf8_lossy(&std::fs::read(file).unwrap());
    }
    assert_eq!(SECRETS.map(|secret| shown.contains(secret)), [false; 3]);

    rig.write("wrong", "w".repeat(32));
    for config in
        [with_key.replace("'key'", "'wrong'"), with_key.replace("'key'", "'absent'"), ADMIN.into()]
    {
        let (code, output) = rig.configure(&config).try_cli("run");
        assert!(code == 78 && output.contains("key_file"), "{output}");
    }
    rig.configure(&with_key).cli("endpoint remove srv");
    rig.cli("restore log.bak --registry registry.bak");
    rig.try_cli("test srv");
    assert!(receiver.requests()[1].is_signed_with(SECRETS[0]));
}

#[test]
fn the_commands_work_with_the_daemon_down_or_up_and_a_file_wins() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    rig.configure(&format!("{ADMIN}{FOR_OWNERS}")).cli(&format!(
        "endpoint set srv --protocol mmolove-reward server_id=srv url={} secret=one",
        receiver.url
    ));
    rig.start();
    let secret = rig.cli("endpoint rotate srv");
    rig.api("POST", "endpoints/srv/test", NO_BODY);
    assert!(receiver.requests()[0].is_signed_with(secret.trim()));

    rig.write("all.csv", format!("Our servers\r\nServer ID;Protocol;URL\r\nb;mmolove-reward;{}\r\nc;mmolove-reward;nonsense\r\n", receiver.url));
    let (code, output) = rig.try_cli("endpoint import all.csv");
    assert!(code == 1 && output.contains("line 4: `endpoints.c.url`"), "{output}");
    rig.write(
        "all.csv",
        format!("name,server_id,protocol,url\nb,b,mmolove-reward,{}\n", receiver.url),
    );
    assert!(rig.cli("endpoint import all.csv").starts_with("1 created, 0 updated, 0 removed"));

    rig.write("srv.inc", reward("srv", &receiver.url, ""));
    rig.cli("reload");
    assert!(rig.try_cli("check").1.contains("the file's is used"));
    assert_eq!(rig.api("GET", "endpoints/srv", NO_BODY).1["source"], "file");
}

#[test]
fn a_newer_registry_is_refused_and_left_intact() {
    let mut rig = Rig::new();
    rig.configure("").cli("endpoint set e protocol=bluvo");
    let path = rig.path("hookhop-endpoints.db");
    rusqlite::Connection::open(&path).unwrap().pragma_update(None, "user_version", 99).unwrap();
    let before = std::fs::read(&path).unwrap();
    for arguments in ["run", "endpoint list", "endpoint remove e"] {
        assert!(rig.try_cli(arguments).1.contains("format version 99"), "{arguments}");
    }
    assert_eq!(std::fs::read(&path).unwrap(), before);
}

#[test]
fn a_waiting_vote_does_not_follow_its_endpoints_name_to_another_server() {
    let receiver = Receiver::always(200);
    let rig = running("");
    rig.put_reward("srv", &receiver.url, NO_BODY);
    rig.cli("pause srv");
    rig.publish([vote("h")]);
    rig.wait_for(1, "pending");
    rig.put_reward("srv", &receiver.url, json!({"server_id": "another", "secret": SECRET}));
    rig.cli("resume srv");
    wait_until("the vote to be set aside", || {
        brief(&rig.deliveries(), "reason") == ["endpoint_unusable"]
    });
    assert_eq!(receiver.count(), 0);
}

#[test]
fn an_invisible_character_is_named() {
    let rig = running("");
    for (key, value, code) in [
        ("url", "http://127.0.0.1:1/vote\u{200b}", "U+200B"),
        ("server_id", "\u{feff}srv", "U+FEFF"),
        ("secret", "t0p\u{ad}secret", "U+00AD"),
    ] {
        let settings = json!({"protocol": "bluvo", key: value});
        let (status, reply) = rig.api("PUT", "endpoints/srv", settings);
        assert_eq!((status, &reply["field"]), (400, &json!(key)));
        let error = reply["error"].to_string();
        assert!(error.contains(code) && !error.contains("t0p"), "{error}");
    }
}

#[test]
fn an_empty_list_of_events_gets_a_warning() {
    let rig = running("");
    let reply = rig.put_reward("srv", "http://127.0.0.1:1/", json!({"events": []}));
    assert!(reply["warning"].to_string().contains("`events` is an empty list"), "{reply}");
    let set = json!({"endpoints": {"srv": {"protocol": "bluvo", "events": []}}});
    assert!(rig.api("PUT", "endpoints", set).1["warnings"][0].to_string().contains("`events`"));
}

#[test]
fn a_blank_key_of_another_protocol_is_unset() {
    let rig = running("");
    let blank = json!({"public_key": "", "message": " ", "expect_status": [], "schedule": []});
    let reply = rig.put_reward("srv", "http://127.0.0.1:1/", blank);
    assert_eq!(brief(&[reply], "public_key message expect_status schedule"), ["- - - []"]);
}
