use std::time::Duration;

use crate::support::*;

#[test]
fn a_vote_that_fails_twice_arrives_from_either_kind_of_queue() {
    for kind in ["classic", "quorum"] {
        let receiver = Receiver::failing_first(2);
        let mut rig = Rig::on(Broker::shared(), kind);
        rig.configure(&reward("srv", &receiver.url, "schedule = ['1s', '100ms']")).start();
        rig.publish([r#"{"ip":"private","streak_day":7,"heart_id":"h","username":"Zoë😊","server_id":"srv","event":"heart.counted","timestamp":1767225600}"#]);
        rig.wait_for(1, "delivered");
        rig.finish();

        let requests = receiver.requests();
        for request in &requests {
            let time = &request.json()["timestamp"];
            let body = format!(
                r#"{{"event":"heart.counted","server_id":"srv","username":"Zoë😊","heart_id":"h","period":"2026-01","timestamp":{time},"streak_day":7}}"#
            );
            assert_eq!((request.method.as_str(), &request.body), ("POST", &body));
            assert!(
                request.is_signed_with(SECRET)
                    && request.headers["x-mmolove-signature"].starts_with(&format!("t={time},"))
            );
            assert_eq!(request.headers["x-mmolove-event"], "heart.counted");
            assert_eq!(request.headers["content-type"], "application/json");
            assert_eq!(request.headers["content-length"], body.len().to_string());
            assert_eq!(
                request.headers["user-agent"],
                concat!("hookhop/", env!("CARGO_PKG_VERSION"))
            );
        }
        assert_ne!(
            requests[0].headers["x-mmolove-signature"],
            requests[1].headers["x-mmolove-signature"]
        );
        assert_eq!(
            brief(&rig.attempts(), "attempt status reason status_code"),
            ["1 failed http_status 500", "2 failed http_status 500", "3 delivered - 200"]
        );
        assert_eq!(receiver.connections(), 1);
    }
}

#[test]
fn six_attempts_none_early_then_exhausted() {
    let receiver = Receiver::always(403);
    let mut rig = Rig::running(
        &(reward("srv", &receiver.url, "schedule = ['200ms', '300ms', '400ms', '500ms', '600ms']")
            + ADMIN),
    );
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    // Each retry came through its wait queue.
    let metrics = client::get(&format!("{}metrics", rig.admin()));
    assert!(metrics.contains("\nhookhop_rescued_total 0\n"), "{metrics}");
    rig.finish();

    assert_eq!(receiver.count(), 6);
    for (gap, least) in receiver.gaps().into_iter().zip([200, 300, 400, 500, 600]) {
        assert!(gap >= Duration::from_millis(least), "{gap:?}");
    }
    assert_eq!(
        brief(&rig.deliveries(), "status reason attempts status_code next_attempt_at"),
        ["exhausted attempts_used 6 403 -"]
    );
}

#[test]
fn a_failed_vote_waits_in_the_one_minute_queue_with_no_url_or_secret() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish([vote("h")]);
    rig.wait_for_depth(&rig.own("wait.1m"), 1);

    let text = String::from_utf8(rig.broker.take(&rig.own("wait.1m")).unwrap()).unwrap();
    let copy: Value = serde_json::from_str(&text).unwrap();
    assert_eq!(
        brief(std::slice::from_ref(&copy), "version run attempts copy endpoint"),
        ["1 1 1 1 srv"]
    );
    assert_eq!(copy["delivery_id"], rig.deliveries()[0]["id"]);
    assert!(!text.contains(SECRET) && !text.contains("127.0.0.1"), "{text}");
}

#[test]
fn a_duplicate_is_sent_once_and_a_test_each_time() {
    let receiver = Receiver::always(204);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    let test = vote("h").replace("counted", "test");
    rig.publish([vote("h"), vote("h"), test.clone(), test]);
    rig.wait_for(3, "delivered");
    rig.publish([vote("h")]);
    wait_until("both duplicates", || rig.json("show h")[0]["duplicates"] == 2);
    rig.finish();

    let nil = "00000000-0000-0000-0000-000000000000";
    assert_eq!(sorted(receiver.ids()), [nil, nil, "h"]);
}

#[test]
fn each_reason_for_not_sending_is_logged_and_a_corrected_vote_goes_out() {
    let receiver = Receiver::always(200);
    let url = &receiver.url;
    let endpoints = [
        reward("srv", url, ""),
        reward("no-secret", url, "secret = ''"),
        reward("no-url", "", ""),
        reward("new", url, "verified = false"),
    ];
    let rig = Rig::running(&endpoints.concat());
    rig.publish(
        ["no-secret", "no-url", "new", "unknown"].map(|server| vote_for(server, server, "Al")),
    );
    rig.publish([vote_for("srv", "nameless", " ")]);
    rig.wait_for(4, "skipped");
    rig.wait_for(1, "exhausted");

    let expected = [
        "nameless - exhausted no_username",
        "new - skipped not_verified",
        "no-secret - skipped not_configured",
        "no-url - skipped not_configured",
        "unknown - skipped no_endpoint",
    ];
    assert_eq!(sorted(brief(&rig.attempts(), "event_id attempt status reason")), expected);
    assert_eq!(receiver.connections(), 0);

    rig.publish([vote_for("srv", "nameless", "Al")]);
    assert_eq!(receiver.wait_for(1)[0].json()["username"], "Al");
}

#[test]
fn the_get_form_adds_to_the_urls_query() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&endpoint(
        "old",
        "mmolove-reward-get",
        &format!("{}/v?site=1", receiver.url),
        "server_id = 'srv'",
    ));
    rig.publish([vote_for("srv", "h", "Zoë &+")]);

    let request = receiver.wait_for(1).remove(0);
    let time = request.target.split(['&', '=']).nth(5).unwrap();
    let signature = hex::encode(receiver::mac(SECRET, &format!("Zoë &+|{time}")));
    assert_eq!(
        format!("{} {}", request.method, request.target),
        format!("GET /v?site=1&username=Zo%C3%AB%20%26%2B&ts={time}&sig={signature}")
    );
}

#[test]
fn the_php_and_python_examples_accept_a_vote_and_refuse_a_wrong_secret() {
    let mut rig = Rig::new();
    let [php_port, python_port] = [free_port(), free_port()];
    let mut php = command("php");
    php.args(["-S", &format!("127.0.0.1:{php_port}"), &format!("{ROOT}/examples/receiver.php")]);
    let mut python = command("python3");
    python.args([format!("{ROOT}/examples/receiver.py"), python_port.to_string()]);
    let mut endpoints = String::new();
    let mut servers = Vec::new();
    for (name, mut server, port) in [("php", php, php_port), ("python", python, python_port)] {
        servers.push(Process::start(server.env("VOTE_SECRET", SECRET), rig.path(name)));
        wait_until("the example to listen", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        let url = format!("http://127.0.0.1:{port}/");
        endpoints += &(reward(name, &url, "schedule = []")
            + &reward(&format!("{name}-wrong"), &url, "schedule = []\nsecret = 'other'"));
    }
    rig.configure(&endpoints).start();
    let bonuses = r#"{"streak_day":7,"streak_milestone":true,"first_heart":false,"account_linked":true,"monthly_streak":2,"loyalty_level":0,"#;
    let vote = |server| vote_for(server, "h", "Zoë😊").replacen('{', bonuses, 1);
    rig.publish(["php", "php-wrong", "python", "python-wrong"].map(vote));
    rig.wait_for(2, "delivered");
    rig.wait_for(2, "exhausted");

    assert_eq!(
        sorted(brief(&rig.deliveries(), "endpoint status_code")),
        ["php 204", "php-wrong 401", "python 204", "python-wrong 401"]
    );
    for server in servers {
        assert_eq!(
            server.output().replace(", ", ",").matches(r#"reward ["Zoë😊","h",500]"#).count(),
            1
        );
    }
}
