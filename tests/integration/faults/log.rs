//! A log that is locked, full or lost.

use rustix::process::{Resource, getrlimit};

use crate::support::*;

/// Each vote was sent once and counted once, and the fault had one line.
fn assert_recovered(rig: &mut Rig, receiver: &Receiver, count: usize) {
    rig.wait_for(count, "delivered");
    rig.daemon().wait_for_line("can be written again");
    let output = rig.daemon().output();
    assert_eq!(output.matches(" ERROR ").count(), 1, "{output}");
    rig.finish();
    assert_eq!((receiver.count(), rig.attempts().len()), (count, count));
}

#[test]
fn a_locked_log_gives_the_messages_back_once_and_keeps_the_result_in_hand() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []\ntimeout = '60s'"));
    rig.publish([vote("first")]);
    receiver.wait_for(1);
    let blocker = rig.database();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    receiver.release();
    rig.publish(votes(20));
    wait_until("the messages to be given back", || rig.broker.look(&rig.queue) == Some((21, 0)));

    drop(blocker);
    rig.wait_for(21, "delivered");
    assert_eq!(
        rig.daemon()
            .output()
            .matches(&format!("giving the messages of queue {:?}", rig.queue))
            .count(),
        1
    );
    assert_recovered(&mut rig, &receiver, 21);
}

#[test]
fn a_disk_that_takes_no_more_costs_no_event_and_no_attempt() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    rig.daemon().limit(Resource::Fsize, Some(4096));
    rig.publish(votes(20));
    rig.daemon().wait_for_line("free some space");
    assert_eq!(receiver.count(), 0);

    rig.daemon().limit(Resource::Fsize, getrlimit(Resource::Fsize).current);
    assert_recovered(&mut rig, &receiver, 20);
}

#[test]
fn retries_go_on_after_the_log_is_deleted() {
    let receiver = Receiver::always(500);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = ['5s']"));
    rig.publish(votes(10));
    rig.wait_for_depth(&rig.own("wait.5s"), 10);
    let ids = sorted(brief(&rig.deliveries(), "id"));
    rig.stop();
    std::fs::remove_file(rig.path("hookhop.db")).unwrap();

    receiver.answer(|_| Answer::Status(200));
    rig.start();
    rig.wait_for(10, "delivered");
    assert_eq!(brief(&rig.attempts(), "attempt status"), ["2 delivered"; 10]);
    assert_eq!(sorted(brief(&rig.deliveries(), "id")), ids);
}

fn delete_log(rig: &Rig) {
    for name in ["hookhop.db", "hookhop.db-wal", "hookhop.db-shm"] {
        let _ = std::fs::remove_file(rig.path(name));
    }
}

#[test]
fn a_log_deleted_under_the_daemon_is_started_anew() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::running(&reward("srv", &receiver.url, "timeout = '60s'"));
    rig.publish([vote("h")]);
    receiver.wait_for(1);
    delete_log(&rig);
    receiver.release();
    rig.wait_for(1, "delivered");
    rig.finish();
    assert_eq!(receiver.count(), 1);
}

#[test]
fn a_repeat_that_fails_after_a_lost_log_leaves_its_delivery_delivered() {
    let (let_repeat_fail, gate) = std::sync::mpsc::channel::<()>();
    let gate = std::sync::Mutex::new(gate);
    let receiver = Receiver::new(move |request| match request.index {
        0 => Answer::Status(200),
        1 => Answer::Hold(200),
        _ => {
            let _ = gate.lock().unwrap().recv();
            Answer::Status(500)
        }
    });
    let rig = Rig::running(&endpoint("all", "bluvo", &receiver.url, "timeout = '60s'"));
    rig.publish([r#"{"type":"widens.the.lane","eventId":"1"}"#]);
    rig.wait_for(1, "delivered");
    // With no id, it has a safety copy while its request is open.
    rig.publish([r#"{"type":"a.b"}"#]);
    receiver.wait_for(2);
    rig.wait_for_depth(&rig.own("backlog"), 1);
    delete_log(&rig);
    receiver.wait_for(3);
    receiver.release();
    rig.wait_for(1, "delivered");
    drop(let_repeat_fail);
    wait_until("the repeat's result", || rig.attempts().iter().any(|it| it["status_code"] == 500));
    assert_eq!(brief(&rig.deliveries(), "status"), ["delivered"]);
}

#[test]
fn a_sending_row_that_has_no_request_is_found_without_a_restart() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.cli("pause srv");
    rig.publish([vote("h")]);
    rig.wait_for_depth(&rig.own("backlog"), 1);
    // What a commit leaves that reports a failure, and takes effect all the same.
    let survive = "UPDATE deliveries SET status = 'sending', reason = NULL;
                   UPDATE totals SET count = 0 WHERE name = 'pending'";
    rig.database().execute_batch(survive).unwrap();
    rig.cli("resume srv");
    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.attempts(), "reason"), ["interrupted", "-"]);
}
