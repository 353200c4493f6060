//! A failed delivery waits in the queue for its gap.

use std::time::Duration;

use crate::support::*;

#[test]
fn the_broker_reports_the_five_vote_queues() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    rig.configure(&reward("srv", "", "")).start();

    let listing = broker.ctl(&["list_queues", "name", "type", "arguments"]);
    let waits: Vec<_> =
        listing.lines().filter(|line| line.starts_with(&rig.own("wait."))).collect();
    assert_eq!(waits.len(), 5);
    for (name, ttl) in
        [("1m", 60_000), ("5m", 300_000), ("30m", 1_800_000), ("2h", 7_200_000), ("6h", 21_600_000)]
    {
        let line = waits
            .iter()
            .find(|line| line.starts_with(&rig.own(&format!("wait.{name}\tquorum"))))
            .unwrap();
        for argument in [
            &format!(r#"{{"x-message-ttl",{ttl}}}"#),
            "at-least-once",
            "reject-publish",
            &rig.own("due"),
        ] {
            assert!(line.contains(argument), "{line}");
        }
    }
}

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
