use rustix::process::{Resource, Rlimit, getrlimit, prlimit};

use crate::support::*;

fn limit(rig: &Rig, resource: Resource, current: Option<u64>) {
    prlimit(Some(rig.daemon().pid()), resource, Rlimit { current, ..getrlimit(resource) }).unwrap();
}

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
    limit(&rig, Resource::Fsize, Some(4096));
    rig.publish(votes(20));
    rig.daemon().wait_for_line("free some space");
    assert_eq!(receiver.count(), 0);

    limit(&rig, Resource::Fsize, getrlimit(Resource::Fsize).current);
    assert_recovered(&mut rig, &receiver, 20);
}

#[test]
fn having_no_descriptors_costs_no_attempt() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(
        &(reward("srv", &receiver.url, "schedule = []")
            + &reward("other", &receiver.url, "schedule = ['100ms']")),
    );
    limit(&rig, Resource::Nofile, Some(3));
    rig.publish([vote("h")]);
    rig.daemon().wait_for_line("could not open a connection");

    limit(&rig, Resource::Nofile, getrlimit(Resource::Nofile).maximum);
    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.deliveries(), "attempts"), ["1"]);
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
fn restore_puts_a_backup_in_place_after_a_crash_and_keeps_the_old_log() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish(votes(50));
    rig.wait_for(50, "delivered");
    rig.cli("backup copy.db");
    rig.publish(votes(400).skip(50));
    rig.wait_for(400, "delivered");
    let (code, output) = rig.try_cli("restore copy.db");
    assert!(code == 1 && output.contains("stop the daemon"), "{output}");
    rig.kill();
    assert!(rig.path("hookhop.db-wal").metadata().unwrap().len() > 0);

    let whole = std::fs::read(rig.path("copy.db")).unwrap();
    rig.write("cut.db", &whole[..whole.len() / 2]);
    for unusable in ["cut.db", "config.toml", "absent.db"] {
        assert_eq!(rig.try_cli(&format!("restore {unusable}")).0, 1);
        assert_eq!(rig.count("delivered"), 400);
    }

    let output = rig.cli("restore copy.db");
    let verdict = rig.database().query_row("PRAGMA integrity_check", [], |row| row.get(0));
    assert_eq!((verdict, rig.deliveries().len()), (Ok("ok".to_owned()), 50));
    let kept = output.split_once("kept as ").unwrap().1.split_once(';').unwrap().0;
    assert_eq!(rig.json(&format!("deliveries -n 0 --db {kept}")).len(), 400);
    rig.start();
    rig.publish([vote("later")]);
    wait_until("the next vote", || rig.try_cli("show later").1.contains("delivered"));
}
