//! Requests that got no answer, to scripts that cannot spot a repeat.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Duration;

use crate::support::*;

fn in_doubt(rig: &Rig) -> usize {
    rig.json("deliveries -n 0 --reason in_doubt").len()
}

#[test]
fn silence_is_retried_only_where_the_script_can_spot_the_repeat_or_the_operator_says_so() {
    let hangs: fn(&Request) -> Answer = |_| Answer::Hold(200);
    let never_ends: fn(&Request) -> Answer = |_| Answer::Endless(Duration::from_millis(200));
    let closes: fn(&Request) -> Answer = |_| Answer::Close(Vec::new());
    let breaks_off: fn(&Request) -> Answer =
        |_| Answer::Close(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nO".into());
    for (answer, parameter, more, expected) in [
        (hangs, "{username}", "", "in_doubt 1"),
        (never_ends, "{username}", "expect = 'OK'", "in_doubt 1"),
        (closes, "{username}", "", "in_doubt 1"),
        (breaks_off, "{username}", "expect = 'OK'", "in_doubt 1"),
        (|_| Answer::Status(504), "{username}", "", "in_doubt 1"),
        (|_| Answer::Status(520), "{username}", "", "in_doubt 1"),
        (|_| Answer::Status(524), "{username}", "", "in_doubt 1"),
        (|_| Answer::Status(502), "{username}", "", "attempts_used 2"),
        (|_| Answer::Status(500), "{username}", "", "attempts_used 2"),
        (|_| Answer::Status(504), "{heart_id}", "", "attempts_used 2"),
        (closes, "{heart_id}", "", "attempts_used 2"),
        (hangs, "{heart_id}", "", "attempts_used 2"),
        (hangs, "{username}", "retry_in_doubt = true", "attempts_used 2"),
        (hangs, "{heart_id}", "retry_in_doubt = false", "in_doubt 1"),
    ] {
        let receiver = Receiver::new(answer);
        let more = format!("timeout = '500ms'\nschedule = ['100ms']\n{more}");
        let rig = Rig::running(&postback_with(&receiver.url, parameter, &more));
        rig.publish([vote("h")]);
        rig.wait_for(1, "exhausted");
        assert_eq!(brief(&rig.deliveries(), "reason attempts"), [expected], "{parameter} {more}");
    }
}

#[test]
fn a_replay_takes_a_vote_in_doubt_only_by_its_id_or_its_reason() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let rig = Rig::running(&postback_with(&receiver.url, "{username}", "timeout = '500ms'"));
    rig.publish(votes_of_players(2));
    rig.wait_for(2, "exhausted");
    receiver.release();
    assert_eq!(rig.json("replay --status exhausted --dry-run").len(), 0);
    rig.cli("replay v0");
    rig.wait_for(1, "delivered");
    rig.cli("replay --reason in_doubt --yes");
    rig.wait_for(2, "delivered");
}

#[test]
fn after_three_doubts_one_vote_is_tried_at_each_gap_until_a_test_gets_through() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let more = "timeout = '500ms'\nschedule = ['2s', '1h']";
    let rig = Rig::running(&postback_with(&receiver.url, "{username}", more));
    rig.publish(votes_of_players(10));
    rig.wait_for(4, "exhausted");
    assert!(receiver.gaps()[2] >= Duration::from_secs(2));
    assert_eq!((in_doubt(&rig), rig.count("pending")), (4, 6));

    receiver.release();
    rig.cli("test srv");
    rig.wait_for(6 + 1, "delivered");
    assert_eq!(receiver.count(), 10 + 1);
}

#[test]
fn a_script_with_one_worker_that_is_slow_now_and_then_rewards_each_vote_once() {
    let dice = Mutex::new(fastrand::Rng::with_seed(1));
    let receiver = Receiver::new(move |_| {
        let mut one_worker = dice.lock().unwrap();
        std::thread::sleep(Duration::from_millis(if one_worker.u8(..10) == 0 { 400 } else { 5 }));
        Answer::Status(200)
    });
    let more = "timeout = '1s'\nschedule = ['1s', '1s', '1m']";
    let rig = Rig::running(&postback_with(&receiver.url, "{username}", more));
    rig.publish(votes_of_players(600));
    wait_until("every vote to end", || rig.count("delivered") + rig.count("exhausted") == 600);
    let players: HashSet<_> = receiver.requests().into_iter().map(|it| it.target).collect();
    assert_eq!([players.len(), receiver.count()], [600, 600]);
    assert!(in_doubt(&rig) < 6, "{} are in doubt", in_doubt(&rig));
}

#[test]
fn the_get_form_of_a_reward_has_no_id_and_shares_no_connection() {
    let receiver =
        Receiver::new(|it| if it.index < 2 { Answer::Status(200) } else { Answer::Hold(200) });
    let more = "server_id = 'srv'\ntimeout = '500ms'\nschedule = ['100ms']\nconcurrency = 1";
    let rig = Rig::running(&endpoint("srv", "mmolove-reward-get", &receiver.url, more));
    rig.publish(votes_of_players(3));
    rig.wait_for(1, "exhausted");
    assert_eq!([in_doubt(&rig), receiver.count(), receiver.connections()], [1, 3, 3]);
}

#[test]
fn an_outage_behind_a_gateway_leaves_its_votes_waiting() {
    let receiver = Receiver::always(504);
    let rig = Rig::running(&postback_with(&receiver.url, "{username}", "schedule = ['1s', '1h']"));
    rig.publish(votes_of_players(10));
    rig.wait_for(4, "exhausted");
    assert_eq!((receiver.count(), rig.count("pending")), (4, 6));
}

#[test]
fn a_parked_domain_does_not_release_what_waits_after_doubts() {
    let page = || Answer::Body(200, "<html>For sale</html>".into());
    let receiver = Receiver::new(move |it| if it.index < 3 { Answer::Status(504) } else { page() });
    let rig = Rig::running(&postback_with(&receiver.url, "{username}", "schedule = ['1s', '1s']"));
    rig.publish(votes_of_players(10));
    receiver.wait_for(5);
    assert!(receiver.gaps()[3] >= Duration::from_secs(1));
}

#[test]
fn a_kill_leaves_an_open_request_in_doubt_and_blames_no_endpoint() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let endpoint = postback_with(&receiver.url, "{username}", "pause_after_failures = 1");
    let mut rig = Rig::running(&(endpoint + ADMIN));
    let series = r#"hookhop_attempts_total{status="exhausted",reason="in_doubt"}"#;
    assert_eq!(rig.metric(series), 0.0);
    rig.publish(votes_of_players(1));
    receiver.wait_for(1);
    rig.kill();
    rig.start();
    rig.wait_for(1, "exhausted");
    rig.finish();
    assert_eq!((in_doubt(&rig), receiver.count()), (1, 1));
    let status = rig.json("status").remove(0);
    let endpoints = status["endpoints"].as_array().unwrap();
    assert_eq!(brief(endpoints, "state consecutive_failures"), ["idle 0"]);
    assert!(rig.cli("show v0").contains("sender was interrupted"));
}

#[test]
fn a_vote_that_was_still_connecting_at_a_kill_is_sent_again() {
    // It never answers the TLS handshake.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}", silent.local_addr().unwrap());
    let mut rig = Rig::running(&postback_with(&url, "{username}", ""));
    rig.publish(votes_of_players(1));
    let _connection = silent.accept().unwrap();
    rig.kill();
    let receiver = Receiver::always(200);
    rig.configure(&postback_with(&receiver.url, "{username}", "")).start();
    rig.wait_for(1, "delivered");
    assert_eq!(receiver.count(), 1);
}

#[test]
fn no_byte_is_written_while_the_log_cannot_be_synced() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    rig.configure(&postback_with(&receiver.url, "{username}", "")).start();
    rig.stop();
    rig.start_with_wal_fault("fdatasync:delay_enter=3s");
    rig.publish(votes_of_players(1));
    rig.daemon().wait_for_line("did not answer in time, so nothing was sent");
    assert_eq!(receiver.count(), 0);
    rig.end_injected_fault();
    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.deliveries(), "attempts"), ["1"]);
}

#[test]
fn a_restore_keeps_a_request_that_was_open_in_doubt() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::running(&postback_with(&receiver.url, "{username}", ""));
    rig.cli("backup old.db");
    rig.publish(votes_of_players(1));
    receiver.wait_for(1);
    rig.kill();
    rig.cli("restore old.db");
    rig.start();
    rig.wait_for(1, "exhausted");
    assert_eq!((in_doubt(&rig), receiver.count()), (1, 1));
}
