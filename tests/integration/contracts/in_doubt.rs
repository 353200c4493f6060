//! Requests that got no answer, to scripts that cannot spot a repeat.

use std::collections::HashSet;
use std::sync::Mutex;
use std::time::Duration;

use crate::support::*;

fn postback(url: &str, parameter: &str, more: &str) -> String {
    let keys = format!("server_id = 'srv'\nparams = {{ player = '{parameter}' }}\n{more}");
    endpoint("srv", "postback", url, &keys)
}

fn votes_of_players(count: usize) -> impl Iterator<Item = String> {
    (0..count).map(|number| vote_for("srv", &format!("v{number}"), &format!("p{number}")))
}

fn in_doubt(rig: &Rig) -> usize {
    rig.json("deliveries -n 0 --reason in_doubt").len()
}

#[test]
fn a_timeout_is_retried_only_where_the_script_can_spot_the_repeat_or_the_operator_says_so() {
    let hangs: fn(&Request) -> Answer = |_| Answer::Hold(200);
    let never_ends: fn(&Request) -> Answer = |_| Answer::Endless(Duration::from_millis(200));
    let closes: fn(&Request) -> Answer = |_| Answer::Close(Vec::new());
    for (answer, parameter, more, expected) in [
        (hangs, "{username}", "", "in_doubt 1"),
        (never_ends, "{username}", "expect = 'OK'", "in_doubt 1"),
        (closes, "{username}", "", "attempts_used 2"),
        (hangs, "{heart_id}", "", "attempts_used 2"),
        (hangs, "{username}", "retry_in_doubt = true", "attempts_used 2"),
        (hangs, "{heart_id}", "retry_in_doubt = false", "in_doubt 1"),
    ] {
        let receiver = Receiver::new(answer);
        let more = format!("timeout = '500ms'\nschedule = ['100ms']\n{more}");
        let rig = Rig::running(&postback(&receiver.url, parameter, &more));
        rig.publish([vote("h")]);
        rig.wait_for(1, "exhausted");
        assert_eq!(brief(&rig.deliveries(), "reason attempts"), [expected], "{parameter} {more}");
    }
}

#[test]
fn a_replay_takes_a_vote_in_doubt_only_by_its_id_or_its_reason() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let rig = Rig::running(&postback(&receiver.url, "{username}", "timeout = '500ms'"));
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
    let rig = Rig::running(&postback(&receiver.url, "{username}", more));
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
    let rig = Rig::running(&postback(&receiver.url, "{username}", more));
    rig.publish(votes_of_players(600));
    wait_until("every vote to end", || rig.count("delivered") + rig.count("exhausted") == 600);
    let players: HashSet<_> = receiver.requests().into_iter().map(|it| it.target).collect();
    assert_eq!([players.len(), receiver.count()], [600, 600]);
    assert!(in_doubt(&rig) < 6, "{} are in doubt", in_doubt(&rig));
}
