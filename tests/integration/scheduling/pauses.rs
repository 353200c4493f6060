//! Endpoints that keep failing or are paused, and their probes.

use crate::support::*;

#[test]
fn a_paused_endpoint_gets_nothing_also_across_a_restart() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []\nconcurrency = 1"));
    rig.cli("pause srv");
    rig.publish(votes(20));
    rig.wait_for(20, "pending");
    rig.kill();
    rig.start();
    rig.publish([vote("later")]);
    rig.wait_for(21, "pending");
    assert_eq!(receiver.connections(), 0);
    assert_eq!(brief(&rig.deliveries(), "reason attempts"), ["paused 0"; 21]);
    assert_eq!(
        brief(rig.json("status")[0]["endpoints"].as_array().unwrap(), "state paused_by"),
        ["paused operator"]
    );

    rig.cli("resume srv");
    rig.wait_for(21, "delivered");
    assert_eq!(
        (receiver.count(), &receiver.ids()[0]),
        (21, &brief(&rig.deliveries(), "event_id")[0])
    );
}

#[test]
fn failures_in_a_row_pause_an_endpoint_and_raise_alerts() {
    let receiver = Receiver::always(500);
    let alerts = Receiver::always(500);
    let watcher = endpoint("ops", "bluvo", &alerts.url, "events = ['hookhop.*']\nschedule = []");
    let rig = Rig::running(
        &(reward("srv", &receiver.url, "schedule = []\nconcurrency = 1\npause_after_failures = 3")
            + &watcher),
    );
    rig.publish(votes(10));
    rig.wait_for(3 + 2, "exhausted");
    rig.wait_for(7, "pending");
    assert_eq!(receiver.count(), 3);

    receiver.answer(|request| Answer::Status(if request.index == 3 { 500 } else { 200 }));
    rig.cli("resume srv");
    rig.wait_for(6, "delivered");
    let alerts: Vec<_> = alerts.requests().iter().map(Request::json).collect();
    assert_eq!(
        sorted(brief(&alerts, "event")),
        ["hookhop.delivery.exhausted", "hookhop.endpoint.paused"]
    );
    assert!(alerts.iter().all(|alert| alert["data"]["endpoint"] == "srv"));
}

#[test]
fn a_resume_counts_also_while_the_daemon_lacks_the_endpoint() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    let endpoints = reward("srv", &receiver.url, "");
    rig.configure(&endpoints).cli("pause srv");
    rig.start();
    rig.configure("").reload();
    rig.configure(&endpoints).cli("resume srv");
    // The daemon's next round on the log, with the config that it has.
    let mark =
        |rig: &Rig| rig.database().query_row("SELECT count(*) FROM ids", [], |row| row.get(0));
    rig.publish(["junk"]);
    wait_until("the daemon to see the resume", || mark(&rig) == Ok(1));
    rig.reload();
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
}

#[test]
fn an_outage_is_one_failing_and_one_recovered_also_across_restarts() {
    let [receiver, announcements, old_alerts] = [500, 200, 200].map(Receiver::always);
    let config =
        site(&announcements.url, "'hookhop.endpoint.failing', 'hookhop.endpoint.recovered'")
            + &endpoint("ops", "bluvo", &old_alerts.url, "events = ['hookhop.*', '*']")
            + &reward("srv", &receiver.url, &format!("schedule = [{}]", "'200ms', ".repeat(100)))
            + "[alerts]\nfailing_after = '1s'";
    let mut rig = Rig::running(&config);
    rig.publish(votes(3));
    assert!(
        announcements.wait_for(1)[0].at - receiver.requests()[0].at
            >= std::time::Duration::from_millis(990)
    );
    rig.stop();
    rig.start();
    receiver.wait_for(receiver.count() + 6);
    receiver.answer(|_| Answer::Status(200));
    rig.wait_for(5, "delivered");
    rig.finish();
    let events: Vec<_> = announcements.requests().iter().map(Request::json).collect();
    assert_eq!(brief(&events, "event"), ["hookhop.endpoint.failing", "hookhop.endpoint.recovered"]);
    assert_eq!(
        (events[0]["data"]["diagnosis"]["code"].as_str(), old_alerts.count()),
        (Some("server_error"), 0)
    );
}

#[test]
fn a_probe_uses_no_attempt_and_resumes_only_an_automatic_pause() {
    let receiver = Receiver::always(500);
    let rig = Rig::running(&reward(
        "srv",
        &receiver.url,
        "schedule = ['100ms']\npause_after_failures = 1\nprobe = '100ms'",
    ));
    rig.publish([vote("first")]);
    receiver.wait_for(4);
    assert_eq!(rig.json("show first")[0]["attempts"], 1);
    receiver.answer(|_| Answer::Status(200));
    rig.publish([vote("second")]);
    wait_until("both votes", || {
        rig.json("deliveries --event heart.counted --status delivered").len() == 2
    });
    assert_eq!(receiver.ids().iter().filter(|id| *id == "second").count(), 1);

    receiver.answer(|_| Answer::Status(500));
    rig.publish([vote("third")]);
    let paused_by = || rig.json("status")[0]["endpoints"][0]["paused_by"].clone();
    wait_until("the pause", || paused_by() == "failures");
    rig.cli("pause srv");
    assert_eq!(paused_by(), "operator");
}

const PROBED: &str = "schedule = ['1m']\npause_after_failures = 1\nprobe = '100ms'";

/// Fails a first vote, which then waits for its retry and has paused its endpoint.
fn pause_by_failure(rig: &Rig, servers: &[String]) {
    rig.publish(servers.iter().map(|server| vote_for(server, "pauses it", "Al")));
    rig.wait_for(servers.len(), "failed");
}

#[test]
fn probes_move_past_a_vote_that_always_fails() {
    let receiver =
        Receiver::new(|request| Answer::Status(if request.id() == "good" { 200 } else { 404 }));
    let rig = Rig::running(&reward("srv", &receiver.url, PROBED));
    pause_by_failure(&rig, &["srv".into()]);
    rig.publish([vote("bad")]);
    let is_test = |request: &Request| request.json()["event"] == "heart.test";
    wait_until("two tests", || receiver.requests().iter().filter(|it| is_test(it)).count() >= 2);
    assert_eq!(receiver.ids().iter().filter(|id| *id == "bad").count(), 1);
    rig.publish([vote("good")]);
    rig.wait_for(1, "delivered");
    rig.daemon().wait_for_line("the endpoint is resumed");
}

#[test]
fn endpoints_that_hang_do_not_keep_another_from_its_probe() {
    let [hanging, well] = [500, 500].map(Receiver::always);
    let mut servers: Vec<_> = (0..200).map(|number| format!("s{number}")).collect();
    let more = format!("{PROBED}\ntimeout = '2s'");
    let endpoints: String = servers.iter().map(|it| reward(it, &hanging.url, &more)).collect();
    let rig = Rig::running(&(endpoints + &reward("zzz", &well.url, PROBED)));
    servers.push("zzz".into());
    pause_by_failure(&rig, &servers);
    hanging.answer(|_| Answer::Hold(500));
    rig.publish(servers[..200].iter().map(|server| vote_for(server, "waits", "Al")));
    hanging.wait_for(200 + 3 * 64);
    well.answer(|_| Answer::Status(200));
    rig.publish([vote_for("zzz", "waits", "Al")]);
    rig.wait_for(1, "delivered");
}

#[test]
fn a_stop_waits_for_a_probe() {
    let receiver = Receiver::always(500);
    let mut rig =
        Rig::running(&reward("srv", &receiver.url, &format!("{PROBED}\ntimeout = '30s'")));
    pause_by_failure(&rig, &["srv".into()]);
    receiver.answer(|_| {
        // Longer than a stop waits for anything but a request.
        std::thread::sleep(std::time::Duration::from_secs(18));
        Answer::Status(200)
    });
    rig.publish([vote("probe")]);
    receiver.wait_for(2);
    rig.stop();
    assert_eq!(rig.count("delivered"), 1);
}
