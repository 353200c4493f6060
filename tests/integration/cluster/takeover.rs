//! The standby goes on with everything, however the leader is lost.

use rustix::process::Signal;

use crate::support::cluster::Pair;
use crate::support::portal::{link, portal};
use crate::support::*;

#[test]
fn a_standby_has_all_that_the_destroyed_leader_acknowledged() {
    let receiver = Receiver::new(|request| match request.id().as_str() {
        "given-up" if request.index < 3 => Answer::Body(500, "no\0body".into()),
        _ => Answer::Status(200),
    });
    let mut pair = Pair::running("");
    let Pair { a, b, .. } = &mut pair;
    a.put_reward("srv", &receiver.url, json!({"schedule": []}));
    a.put_reward("resting", &receiver.url, json!({}));
    let rotated = a.api("POST", "endpoints/srv/rotate", Value::Null).1;
    let token = link(a, "srv", json!({}));
    a.cli("pause resting");
    let odd_name = vote_for("nobody", "kept", "a\0b\u{fffe}");
    a.publish([vote("done"), vote("given-up"), vote_for("resting", "waits", "Al"), odd_name]);
    [(1, "delivered"), (1, "exhausted"), (1, "pending"), (1, "skipped")]
        .iter()
        .for_each(|(count, status)| a.wait_for(*count, status));
    wait_until("every ack", || a.metric("hookhop_acks_total") == 4.0);
    let history = a.attempts();
    a.destroy();

    b.wait_until_leading();
    assert_eq!(b.attempts(), history);
    assert_eq!(portal(b, &token, "GET", "endpoint", Value::Null).0, 200);
    assert_eq!(
        brief(&b.json("deliveries --endpoint resting"), "status reason"),
        ["pending paused"]
    );
    b.publish([vote("done"), vote("new")]);
    b.wait_for(2, "delivered");
    b.cli("replay given-up");
    b.cli("resume resting");
    b.wait_for(4, "delivered");
    assert_eq!(sorted(receiver.ids()), ["done", "given-up", "given-up", "new", "waits"]);
    let new = receiver.requests().into_iter().find(|request| request.id() == "new").unwrap();
    assert!(new.is_signed_with(rotated["secret"].as_str().unwrap()));

    a.start_as_standby();
    pair.wait_until_equal();
}

#[test]
fn a_clean_stop_repeats_nothing() {
    let receiver = Receiver::new(|_| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        Answer::Status(200)
    });
    let mut pair = Pair::running(&reward("srv", &receiver.url, ""));
    pair.a.publish(votes(1500));
    receiver.wait_for(200);
    pair.a.stop();
    assert!(receiver.count() < 1500);
    pair.b.wait_for(1500, "delivered");
    pair.b.finish();
    assert_eq!(receiver.count(), 1500);
}

#[test]
fn a_frozen_leader_that_wakes_drops_what_it_had_not_copied() {
    let receiver =
        Receiver::new(
            |request| {
                if request.index == 0 { Answer::Hold(500) } else { Answer::Status(200) }
            },
        );
    let pair = Pair::running(&reward("srv", &receiver.url, "timeout = '60s'"));
    let Pair { a, b, database } = &pair;
    a.publish([vote("open")]);
    wait_until("the request's copy", || {
        database.query("SELECT status FROM delivery_log") == "sending"
    });
    a.daemon().signal(Signal::STOP);
    receiver.release();
    b.wait_for(1, "delivered");
    a.daemon().signal(Signal::CONT);

    a.wait_until_standby();
    assert_eq!(a.status()["leader"], "b");
    pair.wait_until_equal();
    assert_eq!(brief(&a.attempts(), "status reason"), ["failed interrupted", "delivered -"]);
    assert_eq!(receiver.count(), 2);
}

#[test]
fn a_leader_whose_files_are_deleted_under_it_loses_nothing() {
    let receiver = Receiver::always(200);
    let pair = Pair::running("");
    pair.a.put_reward("srv", &receiver.url, json!({}));
    pair.a.publish(votes(3));
    wait_until("every ack", || pair.a.metric("hookhop_acks_total") == 3.0);
    pair.a.delete_files();
    pair.a.publish(votes(6));
    pair.b.wait_for(6, "delivered");
    pair.a.wait_for(6, "delivered");
    pair.wait_until_equal();
    assert_eq!(receiver.count(), 6);
    assert!(pair.a.json("status")[0]["role"].is_string(), "commands cannot reach the daemon");
}

#[test]
fn a_leader_that_cannot_write_to_its_disk_makes_way() {
    let receiver = Receiver::always(200);
    let pair = Pair::running(&reward("srv", &receiver.url, ""));
    pair.a.daemon().limit(rustix::process::Resource::Fsize, Some(0));
    pair.a.publish(votes(3));
    pair.b.wait_for(3, "delivered");
    assert_eq!(pair.b.status()["role"], "leader");
    pair.a.daemon().limit(rustix::process::Resource::Fsize, None);
    pair.wait_until_equal();
    assert_eq!(receiver.count(), 3);
}

#[test]
fn a_leader_whose_disk_hangs_makes_way() {
    let receiver = Receiver::always(200);
    let mut pair = Pair::running(&reward("srv", &receiver.url, ""));
    pair.b.stop();
    pair.a.stop();
    pair.a.start_with_wal_fault("fdatasync:delay_enter=600s:when=1+");
    pair.b.start_as_standby();
    pair.a.publish(votes(3));
    pair.b.wait_until_leading();
    pair.b.wait_for(3, "delivered");
    assert!(pair.a.daemon().output().contains("hookhop.db does not answer"));
    pair.a.end_injected_fault();
}

#[test]
fn a_standby_that_was_away_loses_what_was_pruned_meanwhile() {
    let receiver = Receiver::always(200);
    let endpoint = reward("srv", &receiver.url, "");
    let mut pair = Pair::running(&endpoint);
    pair.a.publish(votes(1100));
    pair.b.wait_for(1100, "delivered");
    let summaries = |rig: &Rig| -> u32 {
        rig.database().query_row("SELECT count(*) FROM block_terms", [], |row| row.get(0)).unwrap()
    };
    wait_until("the standby's own summaries", || summaries(&pair.b) > 0);
    pair.b.stop();
    pair.a
        .join("a", &pair.database.url, &format!("[audit]\nretention = '1s'\n{endpoint}"))
        .reload();
    pair.a.wait_for(0, "delivered");

    pair.b.start_as_standby();
    pair.wait_until_equal();
    assert_eq!(pair.b.deliveries().len(), 0);
    assert_eq!(summaries(&pair.b), 0);
    assert_eq!(pair.database.query("SELECT count(*) FROM attempt_log"), "0");
}
