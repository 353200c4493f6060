//! A broker that restarts, refuses or loses things.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use crate::support::*;

const RETRY: &str = "schedule = ['100ms']";

/// A vote that fails once needs both consuming and publishing to get through.
fn assert_a_retry_gets_through(rig: &Rig, receiver: &Receiver, id: &str) {
    let delivered = rig.count("delivered");
    let failing = receiver.count();
    receiver
        .answer(move |request| Answer::Status(if request.index == failing { 500 } else { 200 }));
    rig.publish([vote(id)]);
    rig.wait_for(delivered + 1, "delivered");
    assert_eq!(
        brief(rig.json(&format!("show {id}"))[0]["history"].as_array().unwrap(), "attempt status"),
        ["1 failed", "2 delivered"]
    );
}

fn lines_with(rig: &Rig, words: &str) -> usize {
    rig.daemon().output().lines().filter(|line| line.contains(words)).count()
}

#[test]
fn consuming_and_publishing_resume_after_a_broker_restart() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "quorum");
    let receiver = Receiver::always(200);
    rig.configure(&reward("srv", &receiver.url, RETRY)).start();
    assert_a_retry_gets_through(&rig, &receiver, "before");
    broker.kill();
    rig.daemon().wait_for_line("cannot stay connected");
    broker.restart();

    assert_a_retry_gets_through(&rig, &receiver, "after");
    assert_eq!(
        [lines_with(&rig, "to the broker at"), lines_with(&rig, "the broker is back")],
        [1, 1]
    );
}

#[test]
fn a_memory_alarm_is_waited_out_while_first_attempts_go_on() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let receiver = Receiver::failing_first(1);
    rig.publish(votes(10));
    broker.ctl(&["set_vm_memory_high_watermark", "0"]);
    rig.configure(&reward("srv", &receiver.url, RETRY)).start();
    rig.daemon().wait_for_line("memory or disk alarm");
    rig.wait_for(9, "delivered");

    broker.ctl(&["set_vm_memory_high_watermark", "0.4"]);
    rig.wait_for(10, "delivered");
    rig.daemon().wait_for_line("publishing works again");
    assert_eq!((receiver.count(), lines_with(&rig, " ERROR ")), (11, 1));
}

#[test]
fn a_refused_publish_is_tried_again() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let receiver = Receiver::always(200);
    rig.configure(&reward("srv", &receiver.url, "schedule = []")).start();
    broker.ctl(&["set_policy", &rig.prefix, &rig.own("backlog"), r#"{"max-length":1}"#]);
    rig.cli("pause srv");
    let mut published = 0;
    wait_until("a refusal", || {
        published += 1;
        rig.publish([vote(&published.to_string())]);
        lines_with(&rig, "the broker refused the message") > 0
    });

    broker.ctl(&["clear_policy", &rig.prefix]);
    rig.daemon().wait_for_line("publishing works again");
    rig.cli("resume srv");
    rig.wait_for(published, "delivered");
    assert_eq!((receiver.count(), lines_with(&rig, " ERROR ")), (published, 1));
}

#[test]
fn wrong_credentials_are_reported_once_and_the_least_rights_are_enough() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "quorum");
    let receiver = Receiver::always(200);
    let user = rig.prefix.clone();
    let own = format!(r"^{}\.", rig.prefix);
    broker.ctl(&["add_user", &user, "old"]);
    broker.ctl(&[
        "set_permissions",
        &user,
        &own,
        r"^amq\.default$",
        &format!("{own}|^{}$", rig.queue),
    ]);
    rig.broker_table = format!("url = 'amqp://{user}:hunter2@{}/'", broker.address());
    let mut daemon = rig.configure(&reward("srv", &receiver.url, RETRY)).command("run");
    rig.launch(&mut daemon);
    rig.daemon().wait_for_line("check the user and password");

    broker.ctl(&["change_password", &user, "hunter2"]);
    assert_a_retry_gets_through(&rig, &receiver, "h");
    assert_eq!([lines_with(&rig, " ERROR "), lines_with(&rig, "hunter2")], [1, 0]);
    rig.cli("check --connect");
}

#[test]
fn amqps_needs_its_ca_and_a_list_skips_a_dead_node() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let receiver = Receiver::always(200);
    let dead = TcpListener::bind("127.0.0.1:0").unwrap();
    let urls = format!(
        "url = ['amqp://{}', 'amqps://guest:guest@localhost:{}']",
        dead.local_addr().unwrap(),
        broker.tls_port
    );
    std::thread::spawn(move || dead.incoming().for_each(drop));
    rig.broker_table = urls.clone();
    let (code, output) = rig.configure("").try_cli("check --connect");
    assert!(code == 1 && output.contains("broker.ca_file"), "{output}");

    rig.broker_table = format!("{urls}\nca_file = '{}'", broker.ca_file().display());
    rig.configure(&reward("srv", &receiver.url, RETRY)).start();
    assert_a_retry_gets_through(&rig, &receiver, "h");
}

#[test]
fn a_silent_network_is_noticed_and_our_own_dead_lock_is_waited_out() {
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    // A relay whose connections swallow everything once `era` has moved on.
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let outage = Arc::new(AtomicUsize::new(0));
    let broker = rig.broker.address();
    rig.broker_table = format!(
        "url = '{}?heartbeat=2'",
        rig.broker.url.replace(&broker, &listener.local_addr().unwrap().to_string())
    );
    let relay_outage = outage.clone();
    std::thread::spawn(move || {
        let mut kept_open = Vec::new();
        for client in listener.incoming().flatten() {
            let server = TcpStream::connect(&broker).unwrap();
            for (from, to) in [(&client, &server), (&server, &client)] {
                let mut from = from.try_clone().unwrap();
                let mut to = to.try_clone().unwrap();
                let outage = relay_outage.clone();
                let outage_at_start = relay_outage.load(SeqCst);
                std::thread::spawn(move || {
                    let mut bytes = [0; 8192];
                    while let Ok(count @ 1..) = from.read(&mut bytes) {
                        let _ = to.write_all(
                            &bytes
                                [..if outage.load(SeqCst) == outage_at_start { count } else { 0 }],
                        );
                    }
                });
            }
            kept_open.push((client, server));
        }
    });
    rig.configure(&reward("srv", &receiver.url, RETRY)).start();
    assert_a_retry_gets_through(&rig, &receiver, "before");

    outage.fetch_add(1, SeqCst);
    assert_a_retry_gets_through(&rig, &receiver, "after");
    assert!(lines_with(&rig, "went silent") >= 1);
}

#[test]
fn a_missing_or_deleted_source_queue_is_waited_for_or_declared() {
    let receiver = Receiver::always(200);
    let endpoints = reward("srv", &receiver.url, RETRY);
    let mut rig = Rig::running(&endpoints);
    rig.broker.delete(&rig.queue);
    rig.daemon().wait_for_line("it does not exist");
    let (code, output) = rig.try_cli("check --connect");
    assert!(code == 1 && output.contains("it does not exist"), "{output}");
    rig.broker.declare(&rig.queue, "quorum");
    assert_a_retry_gets_through(&rig, &receiver, "declared-by-the-user");
    // Not every error: RabbitMQ 3.10 may drop a connection that consumes a half-declared queue.
    assert_eq!(lines_with(&rig, "it does not exist"), 1);

    rig.source_table = "declare = true".into();
    rig.configure(&endpoints).reload();
    rig.broker.delete(&rig.queue);
    wait_until("hookhop to declare it", || rig.broker.look(&rig.queue).is_some());
    assert_a_retry_gets_through(&rig, &receiver, "declared-by-hookhop");
}

#[test]
fn more_refusals_than_there_are_channel_numbers_do_no_lasting_harm() {
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    rig.broker_table = format!("url = '{}?channel_max=12'", rig.broker.url);
    rig.configure(&(reward("srv", &receiver.url, RETRY) + ADMIN)).start();
    rig.broker.delete(&rig.queue);
    for _ in 0..40 {
        // Asking for the missing queue's depth closes a channel.
        client::get(&format!("{}metrics", rig.admin()));
    }
    rig.broker.declare(&rig.queue, "classic");
    assert_a_retry_gets_through(&rig, &receiver, "h");
}

#[test]
fn our_own_deleted_queues_are_declared_again() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, RETRY));
    assert_a_retry_gets_through(&rig, &receiver, "before");
    for name in ["wait.100ms", "due"] {
        rig.broker.delete(&rig.own(name));
        assert_a_retry_gets_through(&rig, &receiver, name);
    }
}

#[test]
fn purging_a_wait_queue_or_the_backlog_queue_loses_nothing() {
    let receiver = Receiver::failing_first(10);
    let rig = Rig::running(
        &(reward("srv", &receiver.url, "schedule = ['5s']") + &reward("held", &receiver.url, "")),
    );
    rig.cli("pause held");
    rig.publish(votes(10).chain([vote_for("held", "parked", "Al")]));
    for (name, depth) in [("wait.5s", 10), ("backlog", 1)] {
        rig.wait_for_depth(&rig.own(name), depth);
        rig.broker.purge(&rig.own(name));
    }
    rig.cli("resume held");
    rig.wait_for(11, "delivered");
    rig.daemon().wait_for_line("rescuing");
    assert_eq!(receiver.count(), 21);
}

#[test]
fn a_copy_that_is_too_large_for_the_broker_ends_its_delivery_and_no_other() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let receiver = Receiver::always(500);
    broker.set_max_message_size(100_000);
    let endpoints =
        endpoint("all", "bluvo", &receiver.url, RETRY) + &reward("srv", &receiver.url, RETRY);
    rig.configure(&endpoints).start();
    // A copy escapes each quote once more.
    rig.publish([json!({"type": "big", "eventId": "e", "data": "\"".repeat(40_000)}).to_string()]);
    rig.wait_for(1, "exhausted");
    broker.set_max_message_size(16 << 20);
    assert_eq!(brief(&rig.deliveries(), "reason"), ["copy_refused"]);
    assert_a_retry_gets_through(&rig, &receiver, "next");

    rig.cli("replay e");
    rig.wait_for(2, "delivered");
    rig.finish();
}

#[test]
fn a_message_whose_copy_is_refused_during_its_request_is_acked_at_the_result() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let receiver = Receiver::new(|_| Answer::Hold(200));
    broker.set_max_message_size(100_000);
    rig.configure(&(endpoint("all", "bluvo", &receiver.url, "") + ADMIN)).start();
    // With no id, its copy is published while its request starts.
    rig.publish([json!({"type": "big", "data": "\"".repeat(40_000)}).to_string()]);
    receiver.wait_for(1);
    // This one's copy is behind the other.
    rig.publish([r#"{"type":"small"}"#]);
    rig.wait_for_depth(&rig.own("backlog"), 1);
    broker.set_max_message_size(16 << 20);
    wait_until("the small one's ack", || rig.metric("hookhop_acks_total") >= 1.0);
    let queues = broker.ctl(&["list_queues", "name", "messages_unacknowledged"]);
    assert!(queues.contains(&format!("{}\t1\n", rig.queue)), "{queues}");

    receiver.release();
    rig.wait_for(2, "delivered");
    wait_until("both acks", || rig.metric("hookhop_acks_total") == 2.0);
    assert_eq!(rig.metric(r#"hookhop_acks_total{at="terminal"}"#), 1.0);
}

#[test]
fn what_the_broker_refuses_for_its_size_ends_like_any_other_delivery() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    let failing = Receiver::new(|request| match request.id().starts_with("registered") {
        true => Answer::Status(500),
        false => Answer::Body(200, r#"{"ok":true}"#.into()),
    });
    let alerts = Receiver::always(200);
    let watcher = endpoint("ops", "bluvo", &alerts.url, "events = ['hookhop.*']");
    rig.delivery_table += "\nmax_event_size = '8KiB'";
    rig.configure(&(ingest(&failing.url, "") + &watcher + ADMIN));
    let mut registered: Value = serde_json::from_str(&referral("registered", "t")).unwrap();
    registered["referee_identity"] = "ë".repeat(1000).into();
    rig.publish([registered.to_string(), referral("qualified", "t"), "x".repeat(9000)]);

    broker.set_max_message_size(1500);
    rig.start();
    rig.wait_for(2, "exhausted");
    wait_until("the later step", || failing.ids().contains(&"qualified-t".into()));
    broker.set_max_message_size(16 << 20);
    let reasons = alerts.wait_for(2).iter().map(|it| it.json()["data"].take()).collect::<Vec<_>>();
    assert_eq!(brief(&reasons, "reason"), ["copy_refused"; 2]);
    let counted = r#"hookhop_attempts_total{status="exhausted",reason="copy_refused"}"#;
    assert_eq!(rig.metric(counted), 2.0);
    rig.finish();
}

#[test]
fn the_brokers_consumer_timeout_is_named() {
    let (broker, _turn) = Broker::private();
    let set = |timeout: u32, tick: u32| {
        let code = format!(
            "application:set_env(rabbit, consumer_timeout, {timeout}), application:set_env(rabbit, channel_tick_interval, {tick})."
        );
        broker.ctl(&["eval", &code]);
    };
    set(500, 200);
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let mut rig = Rig::on(broker, "classic");
    rig.configure(&reward("srv", &receiver.url, "")).start();
    rig.publish([vote("h")]);
    rig.daemon().wait_for_line("RabbitMQ's consumer_timeout");
    set(1_800_000, 60_000);
    receiver.release();
    rig.wait_for(1, "delivered");
}
