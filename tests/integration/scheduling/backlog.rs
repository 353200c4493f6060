//! Each endpoint's backlog, which is in the log.

use crate::support::*;

fn paused_with_votes(endpoints: &str, count: usize) -> Rig {
    let mut rig = Rig::new();
    rig.configure(endpoints).cli("pause srv");
    rig.start();
    rig.publish(votes(count));
    rig.wait_for(count, "pending");
    rig
}

#[test]
fn a_resume_needs_nothing_of_the_due_queue() {
    let receiver = Receiver::always(200);
    let mut rig = paused_with_votes(&reward("srv", &receiver.url, ""), 20);
    rig.wait_for_depth(&rig.own("backlog"), 20);
    rig.stop();
    // Whatever is published there now never reaches the daemon.
    let other_client = rig.broker.second_client();
    let _consumer = other_client.consume_exclusively(&rig.own("due"));
    rig.cli("resume srv");
    rig.launch(&mut rig.command("run"));
    rig.wait_for(20, "delivered");
    assert_eq!(receiver.count(), 20);
}

#[test]
fn what_a_new_protocol_cannot_carry_blocks_nothing_behind_it() {
    let receiver = Receiver::always(200);
    let general = endpoint("srv", "bluvo", &receiver.url, "events = ['a.*', 'heart.*']");
    let mut rig = paused_with_votes(&general, 0);
    rig.publish((0..40).map(|id| json!({"type": "a.b", "eventId": id}).to_string()));
    rig.wait_for(40, "pending");
    rig.publish(votes(20));
    rig.wait_for(60, "pending");

    rig.configure(&reward("srv", &receiver.url, "")).reload();
    rig.cli("resume srv");
    rig.wait_for(20, "delivered");
    assert_eq!(
        brief(&rig.json("deliveries --status pending"), "reason"),
        ["endpoint_unusable"; 40]
    );
}

#[test]
fn a_backlog_outlasts_a_blank_url() {
    let receiver = Receiver::always(200);
    let mut rig = paused_with_votes(&reward("srv", &receiver.url, ""), 20);
    rig.configure(&reward("srv", "", "")).reload();
    rig.cli("resume srv");
    wait_until("the backlog to wait for the URL", || {
        brief(&rig.deliveries(), "status reason") == ["pending endpoint_unusable"; 20]
    });
    rig.configure(&reward("srv", &receiver.url, "")).reload();
    rig.wait_for(20, "delivered");
}

#[test]
fn replays_and_events_with_no_id_outlast_a_blank_url() {
    let receiver = Receiver::always(500);
    let general = |url: &str, more: &str| endpoint("all", "bluvo", url, more);
    let mut rig = Rig::running(&general(&receiver.url, "schedule = []"));
    rig.publish([WITHOUT_ID; 10]);
    rig.wait_for(10, "exhausted");
    receiver.answer(|_| Answer::Status(200));
    rig.configure(&general(&receiver.url, "rate_limit = '1/h'")).reload();
    rig.cli("replay --status exhausted --yes");
    rig.publish([WITHOUT_ID; 10]);
    rig.wait_for(20, "pending");

    rig.configure(&general("", "")).reload();
    wait_until("the backlog to be set aside", || {
        rig.deliveries().iter().all(|row| row["reason"].is_string())
    });
    assert_eq!(brief(&rig.deliveries(), "status reason"), ["pending endpoint_unusable"; 20]);
    rig.configure(&general(&receiver.url, "")).reload();
    rig.wait_for(20, "delivered");
}

#[test]
fn a_replay_for_an_endpoint_that_is_still_unusable_is_skipped_again() {
    let rig = Rig::running(&reward("srv", "", ""));
    rig.publish(votes(1));
    rig.wait_for(1, "skipped");
    rig.cli("replay --status skipped --yes");
    wait_until("the second run", || {
        brief(&rig.attempts(), "status reason") == ["skipped not_configured"; 2]
    });
}

#[test]
fn a_replay_does_not_wait_while_another_backlog_is_set_aside() {
    let receiver = Receiver::failing_first(1);
    let other = reward("srv", &receiver.url, "schedule = []") + ADMIN;
    let large = |url: &str| endpoint("large", "bluvo", url, "events = ['large']") + &other;
    let mut rig = Rig::new();
    rig.configure(&large(&receiver.url)).cli("pause large");
    rig.start();
    // Each is so large that it takes a step of its own.
    let event = |id| json!({"type": "large", "eventId": id, "data": "x".repeat(130 << 10)});
    rig.publish((0..300).map(|id| event(id).to_string()).chain(votes(1)));
    rig.wait_for(300, "pending");
    rig.wait_for(1, "exhausted");

    rig.configure(&large("")).reload();
    rig.api("POST", "replay?status=exhausted", Value::Null);
    rig.wait_for(1, "delivered");
    wait_until("the last step", || {
        brief(&rig.deliveries(), "reason").iter().filter(|it| *it == "endpoint_unusable").count()
            == 300
    });
    let last_change = sorted(brief(&rig.deliveries(), "updated_at endpoint")).pop().unwrap();
    assert!(last_change.ends_with("large"), "{last_change}");
}

#[test]
fn a_small_event_is_not_recorded_behind_all_the_large_ones() {
    for id_key in ["eventId", "number"] {
        let receiver = Receiver::always(200);
        let takes = |name: &str, events: &str| {
            endpoint(name, "bluvo", &receiver.url, &format!("events = ['{events}']"))
        };
        let names: Vec<_> = (0..32).map(|n| format!("e{n}")).collect();
        let endpoints: String = names.iter().map(|name| takes(name, "large")).collect();
        let mut rig = Rig::new();
        rig.configure(&(endpoints + &takes("other", "small")));
        names.iter().for_each(|name| _ = rig.cli(&format!("pause {name}")));
        rig.start();
        let event = |name, id, data| json!({"type": name, id_key: id, "data": data}).to_string();
        let large = (0..4).map(|id| event("large", id, "x".repeat(250 << 10)));
        rig.publish(large.chain([event("small", 4, String::new())]));
        rig.wait_for(128, "pending");
        rig.wait_for(1, "delivered");
        let place = brief(&rig.deliveries(), "event").iter().position(|name| name == "small");
        assert!(place.unwrap() < 96, "{id_key}: {place:?}");
    }
}

#[test]
fn a_large_event_for_many_endpoints_is_in_memory_once() {
    let receiver = Receiver::always(200);
    let endpoints: String =
        (0..64).map(|n| endpoint(&format!("e{n}"), "bluvo", &receiver.url, "")).collect();
    let rig = Rig::running(&endpoints);
    let before = rig.daemon().memory("VmHWM");
    let data = "x".repeat(250 << 10);
    rig.publish((0..10).map(|id| json!({"type": "a.b", "eventId": id, "data": data}).to_string()));
    rig.wait_for(640, "delivered");
    // One copy for each delivery would be 156 MiB.
    let grown = rig.daemon().memory("VmHWM") - before;
    assert!(grown < 100.0, "{grown} MiB");
}

#[test]
fn log_follow_and_a_metric_show_the_wait() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&(reward("srv", &receiver.url, "") + ADMIN));
    let follower = Process::start(&mut rig.command("log -f"), rig.path("follow.out"));
    rig.publish([vote("first")]);
    follower.wait_for_line("delivered");
    rig.cli("pause srv");
    let since = std::time::Instant::now();
    rig.publish(votes(5));
    follower.wait_for_line("srv: a backlog has begun (paused)");
    rig.wait_for(5, "pending");
    let all_wait = std::time::Instant::now();
    rig.wait_for_depth(&rig.own("backlog"), 5);
    let least = all_wait.elapsed().as_secs_f64();
    rig.cli("resume srv");
    follower.wait_for_line("srv: the backlog has drained");
    rig.wait_for(6, "delivered");

    assert_eq!(follower.output().matches("backlog").count(), 2);
    assert_eq!(rig.metric("hookhop_delivery_delay_seconds_count"), 6.0);
    let waited = rig.metric("hookhop_delivery_delay_seconds_sum");
    assert!((5.0 * least..6.0 * since.elapsed().as_secs_f64()).contains(&waited), "{waited}");
    assert_eq!(rig.metric(r#"hookhop_acks_total{at="terminal"}"#), 1.0);
    assert_eq!(rig.metric(r#"hookhop_acks_total{at="copy"}"#), 5.0);
}

#[test]
fn a_backlog_that_no_message_began_is_announced_too() {
    let receiver = Receiver::always(500);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    rig.publish(votes(8));
    rig.wait_for(8, "exhausted");
    receiver.answer(|_| Answer::Status(200));
    rig.configure(&reward("srv", &receiver.url, "rate_limit = '2/s'")).reload();
    let notices = |words: &str| rig.daemon().output().matches(words).count();
    let before = notices("a backlog has begun");
    rig.cli("replay --status exhausted --yes");
    rig.wait_for(8, "delivered");
    wait_until("both notices", || {
        [notices("a backlog has begun"), notices("the backlog has drained")] == [before + 1; 2]
    });
}

#[test]
fn ten_thousand_waiting_deliveries_outlive_the_log() {
    let receiver = Receiver::always(500);
    let failing = reward("down", &receiver.url, "schedule = ['20s', '20s']");
    let mut rig = paused_with_votes(&(reward("srv", &receiver.url, "") + &failing), 8000);
    rig.publish((0..2000).map(|n| vote_for("down", &format!("d{n}"), "Al")));
    rig.wait_for(2000, "failed");
    rig.finish();
    for suffix in ["", "-wal", "-shm"] {
        std::fs::remove_file(rig.path(&format!("hookhop.db{suffix}"))).unwrap();
    }

    let before = receiver.count();
    receiver.answer(|_| Answer::Status(200));
    rig.start();
    rig.wait_for(10_000, "delivered");
    let arrived: std::collections::HashSet<_> = receiver.ids().drain(before..).collect();
    assert_eq!(arrived.len(), 10_000);
}

#[test]
fn a_config_slip_keeps_a_waiting_retry_until_it_is_fixed() {
    let receiver =
        Receiver::new(
            |request| if request.index == 0 { Answer::Hold(500) } else { Answer::Status(200) },
        );
    let endpoints = reward("srv", &receiver.url, "schedule = ['100ms']\ntimeout = '60s'");
    let mut rig = Rig::running(&endpoints);
    rig.publish([vote("h")]);
    receiver.wait_for(1);
    rig.configure("").reload();
    receiver.release();
    wait_until("the retry to be in the backlog", || {
        brief(&rig.deliveries(), "status reason") == ["pending endpoint_unusable"]
    });

    rig.configure(&endpoints).reload();
    rig.wait_for(1, "delivered");
}
