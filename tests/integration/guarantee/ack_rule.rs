//! What is in the source queue after `kill -9`, at each point where an ack would be too soon.

use crate::support::*;

#[test]
fn after_a_kill_during_the_request_the_vote_is_back_and_then_delivered() {
    let receiver =
        Receiver::new(
            |request| if request.index == 0 { Answer::Hold(200) } else { Answer::Status(200) },
        );
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish([vote("h")]);
    receiver.wait_for(1);
    rig.kill();
    rig.wait_for_depth(&rig.queue, 1);
    assert_eq!(brief(&rig.deliveries(), "status"), ["sending"]);

    rig.start();
    rig.wait_for(1, "delivered");
    assert_eq!(
        brief(&rig.attempts(), "attempt status reason"),
        ["1 failed interrupted", "1 delivered -"]
    );
    rig.finish();
}

#[test]
fn no_ack_before_the_result_is_committed() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::running(&reward("srv", &receiver.url, "timeout = '60s'"));
    rig.publish([vote("h")]);
    receiver.wait_for(1);
    let blocker = rig.database();
    blocker.execute_batch("BEGIN IMMEDIATE").unwrap();
    receiver.release();
    rig.daemon().wait_for_line("database is locked");
    rig.kill();

    wait_until("the consumer to go", || rig.broker.look(&rig.queue).unwrap().1 == 0);
    rig.wait_for_depth(&rig.queue, 1);
}

#[test]
fn no_ack_before_the_copy_is_confirmed() {
    let (broker, _turn) = Broker::private();
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::on(broker, "classic");
    broker.ctl(&["add_user", &rig.prefix, "pw"]);
    broker.ctl(&["set_permissions", &rig.prefix, ".*", ".*", ".*"]);
    rig.broker_table = format!("url = 'amqp://{}:pw@{}'", rig.prefix, broker.address());
    rig.configure(&reward("srv", &receiver.url, "schedule = ['100ms']")).start();
    broker.ctl(&["set_permissions", &rig.prefix, ".*", "^$", ".*"]);
    rig.publish([vote("h")]);
    rig.daemon().wait_for_line("cannot publish to queue");
    rig.kill();
    rig.wait_for_depth(&rig.queue, 1);

    broker.ctl(&["set_permissions", &rig.prefix, ".*", ".*", ".*"]);
    rig.start();
    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.attempts(), "attempt status"), ["1 failed", "2 delivered"]);
}

#[test]
fn acks_for_later_messages_do_not_cover_one_that_is_in_flight() {
    let hanging = Receiver::new(|_| Answer::Hold(200));
    let healthy = Receiver::always(200);
    let mut rig = Rig::new();
    // With so small a window, later votes arrive only as earlier ones are acked.
    rig.broker_table += "\nprefetch = 2";
    rig.configure(
        &(reward("slow", &hanging.url, "timeout = '60s'") + &reward("srv", &healthy.url, "")),
    )
    .start();
    rig.publish([vote_for("slow", "first", "Al")].into_iter().chain(votes(5)));
    healthy.wait_for(5);
    rig.kill();

    let returned = wait_for("a message to come back", || rig.broker.take(&rig.queue));
    assert_eq!(returned, vote_for("slow", "first", "Al").as_bytes());
}

/// A log whose WAL has commits already, so that the next commit needs no fsync of SQLite's own.
fn rig_with_a_log(receiver: &Receiver) -> Rig {
    let mut rig = Rig::new();
    rig.configure(&(reward("srv", &receiver.url, "") + ADMIN)).cli("resume srv");
    rig
}

#[test]
fn no_ack_before_the_fsync_has_succeeded() {
    let receiver = Receiver::always(200);
    let mut rig = rig_with_a_log(&receiver);
    rig.start_with_wal_fault("fsync,fdatasync:error=EIO");
    rig.publish([vote("h")]);
    rig.daemon().wait_for_line("cannot sync the audit log");
    wait_until("the vote to be given back", || rig.broker.look(&rig.queue) == Some((1, 0)));
    assert_eq!(rig.count("delivered"), 1);

    rig.end_injected_fault();
    rig.daemon().wait_for_line("can be written again");
    rig.finish();
    assert_eq!(receiver.count(), 1);
}

#[test]
fn no_ack_after_an_io_error_in_a_checkpoint_until_the_log_is_sound() {
    let receiver = Receiver::always(200);
    let mut rig = rig_with_a_log(&receiver);
    // SQLite calls fsync. Our own fdatasync goes on succeeding, as it may after a lost write.
    rig.start_with_wal_fault("fsync:error=EIO");
    rig.publish([vote("before")]);
    rig.daemon().wait_for_line("cannot checkpoint the audit log");
    rig.publish([vote("after")]);
    wait_until("the vote to be given back", || {
        rig.broker
            .look(&rig.queue)
            .is_some_and(|(messages, consumers)| messages > 0 && consumers == 0)
    });
    assert_eq!(client::fetch("GET", &format!("{}readyz", rig.admin()), &[], None).0, 503);

    rig.end_injected_fault();
    rig.wait_for(2, "delivered");
    rig.finish();
    assert_eq!(receiver.count(), 2);
}
