//! Which endpoints an event goes to, and why it may go to none.

use crate::support::*;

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
fn fan_out_sends_once_to_each_also_across_a_kill() {
    let up = [Receiver::always(200), Receiver::always(200)];
    let down = Receiver::new(|_| Answer::Hold(200));
    let endpoints = [
        endpoint("a", "bluvo", &up[0].url, "schedule = []"),
        standard(&up[1].url, "schedule = []"),
        endpoint("c", "xenforo", &down.url, "schedule = []\ntimeout = '60s'"),
    ];
    let mut rig = Rig::running(&endpoints.concat());
    rig.publish([wallet_event("e")]);
    rig.wait_for(2, "delivered");
    down.wait_for(1);
    rig.kill();
    rig.wait_for_depth(&rig.queue, 1);

    down.release();
    rig.start();
    rig.wait_for(3, "delivered");
    rig.finish();
    assert_eq!([up[0].count(), up[1].count(), down.count()], [1, 1, 2]);
}

#[test]
fn a_wide_fan_out_reaches_every_endpoint_once() {
    let receiver = Receiver::always(200);
    let endpoints: String = (0..100)
        .map(|index| {
            endpoint(
                &format!("e{index}"),
                "bluvo",
                &format!("{}/{index}", receiver.url),
                "schedule = []",
            )
        })
        .collect();
    let mut rig = Rig::running(&endpoints);
    rig.publish([wallet_event("e"), wallet_event("e")]);
    rig.wait_for(100, "delivered");
    rig.finish();
    assert_eq!(
        sorted(
            receiver
                .requests()
                .iter()
                .map(|request| request.target[1..].parse::<u32>().unwrap())
                .collect()
        ),
        Vec::from_iter(0..100)
    );
}

#[test]
fn votes_reach_a_feed_only_by_name() {
    let feed = Receiver::always(200);
    let everything = Receiver::always(200);
    let mut rig = Rig::running(
        &(endpoint("feed", "bluvo", &feed.url, "events = ['heart.*']\nschedule = []")
            + &endpoint("all", "bluvo", &everything.url, "schedule = []")),
    );
    rig.publish([vote("h").replace('}', r#","ip":"private","timestamp":1780300000}"#)]);
    let data = json!({"event": "heart.counted", "server_id": "srv", "username": "Zoë😊", "heart_id": "h", "period": "2026-06", "timestamp": 1_780_300_000});
    assert_eq!(feed.wait_for(1)[0].json()["data"], data);
    rig.finish();
    assert_eq!(everything.connections(), 0);
}

#[test]
fn a_vote_or_referral_that_only_a_general_endpoint_takes_is_kept_for_its_server() {
    let feed = Receiver::always(200);
    let server = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let general = endpoint("feed", "bluvo", &feed.url, "events = ['heart.*', 'registered']");
    let mut rig = Rig::running(&general);
    rig.publish([vote("while-no-server-has-one")]);
    rig.wait_for(1, "delivered");
    assert_eq!(rig.count("skipped"), 0);

    let others = general
        + &reward("other", &server.url, "")
        + &endpoint("other-ingest", "mmolove-referral", &server.url, "server_id = 'other'");
    rig.configure(&others).reload();
    rig.publish([vote("h"), referral("registered", "t")]);
    rig.wait_for(3, "delivered");
    rig.wait_for(2, "skipped");

    rig.configure(&(others + &reward("srv", &server.url, "") + &ingest(&server.url, ""))).reload();
    rig.cli("replay --status skipped --yes");
    rig.wait_for(5, "delivered");
    rig.finish();
    assert_eq!((sorted(server.ids()), feed.count()), (vec!["h".into(), "registered-t".into()], 3));
}
