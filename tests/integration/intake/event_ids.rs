//! Events that come with no id of their own.

use crate::support::broker::persistent;
use crate::support::relay::Relay;
use crate::support::*;

#[test]
fn an_event_without_an_id_takes_the_message_id_or_gets_its_own() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&endpoint("all", "bluvo", &receiver.url, "schedule = []"));
    let body = r#"{"type":"ping","id":7,"data":null}"#;
    rig.broker.publish(&rig.queue, [body, body], &persistent().with_message_id("m1".into()));
    rig.publish([body, body]);
    rig.wait_for(3, "delivered");
    rig.finish();

    let ids = std::collections::BTreeSet::from_iter(receiver.ids());
    assert!(receiver.count() == 3 && ids.len() == 3 && ids.contains("m1"), "{ids:?}");
}

#[test]
fn an_event_keeps_its_generated_id_while_the_log_is_locked() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&endpoint("all", "bluvo", &receiver.url, ""));
    let other_program = rig.database();
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    rig.publish([WITHOUT_ID; 200]);
    rig.daemon().wait_for_line("back to the broker");
    drop(other_program);
    rig.wait_for(200, "delivered");
    rig.finish();
    assert_eq!((rig.deliveries().len(), receiver.count()), (200, 200));
}

#[test]
fn an_event_keeps_its_generated_id_across_a_stop_during_its_fan_out() {
    let receiver = Receiver::always(200);
    let endpoints: String =
        (0..200).map(|n| endpoint(&format!("e{n}"), "bluvo", &receiver.url, "")).collect();
    let mut rig = Rig::running(&endpoints);
    rig.publish([WITHOUT_ID]);
    receiver.wait_for(1);
    rig.stop();
    rig.start();
    rig.wait_for(200, "delivered");
    rig.finish();
    let ids: std::collections::HashSet<_> = receiver.ids().into_iter().collect();
    assert_eq!((ids.len(), receiver.count(), rig.deliveries().len()), (1, 200, 200));
}

#[test]
fn an_event_whose_ack_is_lost_is_marked_when_it_comes_again() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    let relay = Relay::to(rig.broker);
    rig.broker_table = format!("url = '{}'", relay.url);
    rig.configure(&endpoint("all", "bluvo", &receiver.url, "")).start();
    let event = |number| json!({"type": "a.b", "data": number}).to_string();
    relay.drop_acks();
    rig.publish((0..100).map(event));
    rig.wait_for(100, "delivered");
    wait_until("the acks", || relay.dropped_acks() > 0);
    relay.cut();
    rig.publish([event(100)]);
    wait_until("the next event", || receiver.requests().iter().any(|it| it.json()["data"] == 100));
    rig.finish();
    // One that the daemon had not yet acked keeps its id, and is not sent again.
    let repeats = receiver.count() - 101;
    assert!((1..=100).contains(&repeats));
    assert_eq!(rig.json("deliveries -n 0 --reason redelivered").len(), repeats);
}
