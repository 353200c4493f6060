//! Two daemons and one prefix.

use crate::support::*;

fn sibling(of: &Rig, prefix: Option<&str>) -> Rig {
    let mut rig = Rig::new();
    rig.queue = of.queue.clone();
    rig.prefix = prefix.map_or(rig.prefix.clone(), str::to_owned);
    rig
}

#[test]
fn a_dead_instances_retries_are_adopted_by_its_prefix() {
    let receiver = Receiver::always(500);
    let endpoints =
        reward("srv", &receiver.url, "schedule = ['3s', '3s', '3s', '3s', '3s', '3s', '3s', '3s']");
    let mut dying = Rig::running(&endpoints);
    let mut survivor = sibling(&dying, None);
    survivor.configure(&endpoints).start();
    dying.publish(votes(100));
    wait_until("both to have retries waiting", || {
        [&dying, &survivor].iter().all(|rig| rig.broker.depth(&rig.own("wait.3s")) > 0)
    });
    dying.kill();

    let before = receiver.count();
    receiver.answer(|_| Answer::Status(200));
    let mut successor = sibling(&dying, Some(&dying.prefix));
    successor.configure(&endpoints).start();
    wait_until("every vote to be delivered", || {
        let delivered = [&survivor, &successor]
            .map(|rig| brief(&rig.json("deliveries -n 0 --status delivered"), "event_id"));
        std::collections::BTreeSet::from_iter(delivered.concat()).len() == 100
    });
    wait_until("the heir to deliver", || successor.count("delivered") > 0);
    assert_eq!(std::collections::BTreeSet::from_iter(&receiver.ids()[before..]).len(), 100);
}

#[test]
fn a_second_instance_with_the_same_prefix_or_log_is_refused() {
    let first = Rig::running("");
    let mut second = sibling(&first, Some(&first.prefix));
    second.broker_table = format!("url = '{}?heartbeat=1'", second.broker.url);
    let (code, output) = second.configure("").try_cli("run");
    assert!(
        code == 1
            && output.contains("another hookhop is running")
            && output.contains("broker.prefix"),
        "{output}"
    );
    assert!(!output.contains("consuming"), "{output}");

    let (code, output) = first.try_cli("run");
    assert!(
        code == 1 && output.contains("another hookhop daemon") && output.contains("audit.path"),
        "{output}"
    );
}

#[test]
fn a_lock_that_outlived_its_holder_blocks_nobody() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    // What a cluster keeps of a holder whose node is down.
    let dead_node = rig.broker.second_client();
    assert!(dead_node.declare_exclusive(&rig.own("holder.0")));
    rig.configure(&reward("srv", &receiver.url, "")).start();
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
}

#[test]
fn a_frozen_holder_is_replaced_and_sends_nothing_when_it_wakes() {
    let before = Receiver::new(|_| Answer::Hold(200));
    let after = Receiver::always(200);
    let mut frozen = Rig::new();
    frozen.broker_table = format!("url = '{}?heartbeat=1'", frozen.broker.url);
    frozen.configure(&reward("srv", &before.url, "timeout = '60s'")).start();
    frozen.publish(votes(5));
    before.wait_for(1);
    frozen.daemon().signal(rustix::process::Signal::STOP);
    before.release();

    let mut successor = sibling(&frozen, Some(&frozen.prefix));
    successor.configure(&reward("srv", &after.url, "")).start();
    successor.wait_for(5, "delivered");
    frozen.daemon().signal(rustix::process::Signal::CONT);
    frozen.daemon().wait_for_line("cannot take the prefix");
    assert_eq!(before.count(), 1);
}

/// A daemon with a backlog that it is slow to send, and another with the same prefix.
fn slow_holder_and_sibling(receiver: &Receiver) -> [Rig; 2] {
    let mut first = Rig::new();
    first.broker_table = format!("url = '{}?heartbeat=1'", first.broker.url);
    first.configure(&reward("srv", &receiver.url, "rate_limit = '1/m'")).start();
    first.publish(votes(20));
    first.wait_for(19, "pending");
    first.wait_for_depth(&first.own("backlog"), 19);
    let mut second = sibling(&first, Some(&first.prefix));
    second.configure(&reward("srv", &receiver.url, ""));
    [first, second]
}

#[test]
fn a_frozen_daemon_that_another_has_replaced_exits_in_place_of_taking_the_prefix_back() {
    let receiver = Receiver::always(200);
    let [mut first, mut second] = slow_holder_and_sibling(&receiver);
    first.daemon().signal(rustix::process::Signal::STOP);
    second.start();
    second.wait_for(19, "delivered");
    first.daemon().signal(rustix::process::Signal::CONT);
    first.daemon().wait_for_line("cannot take the prefix");
    second.stop();
    assert_eq!(first.exit_code(), Some(1));
    assert!(first.daemon().output().contains("move this log"));
    assert_eq!(receiver.count(), 20);
}

#[test]
fn a_log_that_has_missed_another_holders_time_is_refused_until_it_is_restored() {
    let receiver = Receiver::always(200);
    let [mut first, mut second] = slow_holder_and_sibling(&receiver);
    first.kill();
    second.start();
    second.wait_for(19, "delivered");
    second.stop();

    let mut daemon = first.configure(&reward("srv", &receiver.url, "")).command("run");
    first.launch(&mut daemon);
    assert_eq!((first.exit_code(), receiver.count()), (Some(1), 20));
    second.start();
    second.stop();

    second.cli("backup copy.db");
    first.cli(&format!("restore {}", second.path("copy.db").display()));
    first.start();
    first.publish([vote("later")]);
    receiver.wait_for(21);
    assert_eq!(receiver.ids()[20], "later");
}

#[test]
fn a_daemon_that_waits_for_the_prefix_refuses_changes() {
    let first = Rig::running("");
    let mut second = sibling(&first, Some(&first.prefix));
    let mut daemon = second.configure(&format!("{ADMIN}{FOR_OWNERS}")).command("run");
    second.launch(&mut daemon);
    let settings = json!({"protocol": "bluvo", "url": "http://127.0.0.1:1/"});
    let (status, reply) = second.api("PUT", "endpoints/feed", settings);
    assert!(status == 503 && reply.to_string().contains("prefix"), "{status} {reply}");
    assert_eq!(second.api("GET", "endpoints/feed", Value::Null).0, 404);
}
