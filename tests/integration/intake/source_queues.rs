//! Source queues that can lose messages by the way that they were declared.

use lapin::options::QueueDeclareOptions;
use lapin::types::AMQPValue;

use crate::support::broker::queue_type;
use crate::support::*;

#[test]
fn a_stream_is_refused_also_with_only_the_right_to_read_it() {
    let (broker, _turn) = Broker::private();
    let mut rig = Rig::on(broker, "classic");
    broker.redeclare(&rig.queue, QueueDeclareOptions::durable(), &[queue_type("stream")]);
    let own = format!(r"^{}\.", rig.prefix);
    broker.ctl(&["add_user", &rig.prefix, "pw"]);
    broker.ctl(&["set_permissions", &rig.prefix, &own, "^$", ".*"]);
    for url in [broker.url.clone(), format!("amqp://{}:pw@{}", rig.prefix, broker.address())] {
        rig.broker_table = format!("url = '{url}'");
        let (code, output) = rig.configure("").try_cli("check --connect");
        assert!(code == 78 && output.contains("is a stream"), "{output}");
        rig.launch(&mut rig.command("run"));
        assert_eq!(rig.exit_code(), Some(78));
        assert!(rig.daemon().output().contains("is a stream"));
    }
}

#[test]
fn a_stream_that_a_reload_adds_stops_no_other_source() {
    let receiver = Receiver::always(200);
    let endpoints = reward("srv", &receiver.url, "");
    let mut rig = Rig::running(&endpoints);
    let other = Rig::new();
    rig.broker.redeclare(&other.queue, QueueDeclareOptions::durable(), &[queue_type("stream")]);
    rig.configure(&format!("{endpoints}[[sources]]\nqueue = '{}'", other.queue)).reload();
    rig.daemon().wait_for_line("is a stream");
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
}

#[test]
fn a_queue_that_the_broker_may_delete_is_reported_and_left_as_it_is() {
    let durable = QueueDeclareOptions::durable();
    let expires = [("x-expires", AMQPValue::LongInt(3_600_000))];
    let cases = [
        (QueueDeclareOptions { auto_delete: true, ..durable }, &[][..], "is auto-delete", 1),
        (QueueDeclareOptions::default(), &[], "is not durable", 0),
        (durable, &expires, "has x-expires", 0),
    ];
    for (options, arguments, words, expected_code) in cases {
        let receiver = Receiver::always(200);
        let mut rig = Rig::new();
        rig.broker.redeclare(&rig.queue, options, arguments);
        rig.publish(votes(3));
        rig.configure(&(reward("srv", &receiver.url, "") + ADMIN));
        let (code, output) = rig.try_cli("check --connect");
        assert!(code == expected_code && output.contains(words), "{output}");
        assert!(rig.cli("status").contains(words));
        assert_eq!(rig.broker.look(&rig.queue), Some((3, 0)));

        rig.start();
        rig.wait_for(3, "delivered");
        assert!(rig.daemon().output().contains(words));
        assert!(rig.status().to_string().replace('\\', "").contains(words));
    }
}

#[test]
fn looking_at_a_missing_queue_does_not_create_it() {
    let mut rig = Rig::new();
    assert!(!rig.configure("").cli("status").contains("warning"));
    rig.broker.delete(&rig.queue);
    assert_eq!(rig.try_cli("check --connect").0, 1);
    rig.cli("status");
    assert_eq!(rig.broker.look(&rig.queue), None);
}

/// A daemon that has created its source queue, on a new vhost with this default type.
fn declaring_on_vhost(broker: &Broker, default_type: &str) -> (Rig, String) {
    let vhost = format!("vhost-{}", fastrand::u64(..));
    broker.ctl(&["add_vhost", &vhost, "--default-queue-type", default_type]);
    broker.ctl(&["set_permissions", "-p", &vhost, "guest", ".*", ".*", ".*"]);
    let client = Box::leak(Box::new(Broker::at(broker.url.replace("%2f", &vhost))));
    let mut rig = Rig::on(client, "classic");
    client.delete(&rig.queue);
    rig.source_table = "declare = true".into();
    rig.configure("").start();
    (rig, vhost)
}

#[test]
fn a_producer_can_declare_a_source_queue_that_we_have_declared() {
    let (broker, _turn) = Broker::private();
    for default_type in ["classic", "quorum"] {
        let (rig, _) = declaring_on_vhost(broker, default_type);
        let (queue, options) = (rig.queue.as_str().into(), QueueDeclareOptions::durable());
        block_on(rig.broker.channel().queue_declare(queue, options, Default::default())).unwrap();
        assert_eq!(rig.daemon().output().contains("delivery-limit"), default_type == "quorum");
    }
}

/// RabbitMQ 4 drops a message from a quorum queue that has no limit of its own. On 3.10 nothing
/// would show a missing limit, so the arguments are read too.
#[test]
fn a_queue_that_we_declare_outlasts_any_number_of_redeliveries() {
    let (broker, _turn) = Broker::private();
    // The source is then a quorum queue of our choosing.
    let (mut rig, vhost) = declaring_on_vhost(broker, "stream");
    let client = rig.broker;
    rig.stop();

    let listed = broker.ctl(&["list_queues", "-p", &vhost, "name", "type", "arguments"]);
    let quorum_queues: Vec<_> = listed.lines().filter(|line| line.contains("\tquorum\t")).collect();
    let has_no_limit = |line: &&str| line.contains(r#"{"x-delivery-limit",2147483647}"#);
    assert!(quorum_queues.len() >= 4 && quorum_queues.iter().all(has_no_limit), "{listed}");
    for queue in [rig.queue.clone(), rig.own("due"), rig.own("held")] {
        client.publish(&queue, [vote("h")], &broker::persistent());
        for _ in 0..25 {
            let channel = client.channel();
            wait_for(&format!("the message to be in {queue} still"), || {
                block_on(channel.basic_get(queue.as_str().into(), Default::default())).unwrap()
            });
            block_on(channel.close(200, "OK".into())).unwrap();
        }
    }
}
