//! Whatever a producer puts beside a message's body, no other message suffers.

use lapin::options::QueueDeclareOptions;

use crate::support::broker::queue_type;
use crate::support::raw_publisher::{RawMessage, RawPublisher, long_string, short_string};
use crate::support::*;

const HEADERS: u8 = 2;

const MESSAGE_ID: u8 = 8;

/// All but `expiration` and `user_id`, which the broker checks itself.
const SHORT_STRINGS: [u8; 8] = [0, 1, 5, 6, MESSAGE_ID, 10, 12, 13];

fn header(name: &[u8], kind: u8, value: &[u8]) -> Vec<u8> {
    [short_string(name), vec![kind], long_string(value)].concat()
}

fn odd_messages(rig: &Rig, exchange: &[u8]) -> Vec<RawMessage> {
    let plain = RawMessage { routing_key: rig.queue.clone().into(), ..RawMessage::default() };
    let with = |place, bytes| RawMessage { properties: [(place, bytes)].into(), ..plain.clone() };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut messages = Vec::new();
    for length in [0, 1, 100, 253] {
        let noise = (0..length).map(|_| rng.u8(..));
        let bytes: Vec<_> = [0xFF, 0xFE].into_iter().chain(noise).collect();
        messages.extend(SHORT_STRINGS.map(|place| with(place, short_string(&bytes))));
        let odd_name = header(&bytes, b'S', &bytes);
        messages.push(with(HEADERS, long_string(&header(b"outer", b'F', &odd_name))));
        messages.push(with(HEADERS, long_string(&odd_name)));
    }
    // The broker itself refuses a publish whose exchange or routing key is not UTF-8.
    let routing_key = "\0\u{1b}😊".repeat(42).into();
    messages.push(RawMessage { exchange: exchange.into(), routing_key, ..plain.clone() });
    for depth in [64, 5000] {
        let nested = (0..depth).fold(Vec::new(), |inner, _| header(b"n", b'F', &inner));
        messages.push(with(HEADERS, long_string(&nested)));
    }
    // As large as a frame may be. What the broker adds takes it over that size.
    messages.push(with(HEADERS, long_string(&header(b"huge", b'S', &[b'x'; 131_030]))));
    let many =
        (0..8000).flat_map(|number: u32| header(number.to_string().as_bytes(), b'S', b"value"));
    messages.push(with(HEADERS, long_string(&many.collect::<Vec<_>>())));
    messages
}

#[test]
fn no_bytes_beside_the_body_stop_a_vote_or_close_the_connection() {
    let (broker, _turn) = Broker::private();
    let receiver = Receiver::always(200);
    let mut rig = Rig::on(broker, "classic");
    // With the default delivery limit, a few failed connections would drop every vote.
    broker.redeclare(&rig.queue, QueueDeclareOptions::durable(), &[queue_type("quorum")]);
    let exchange = format!("{}\0😊", rig.prefix).into_bytes();
    let mut publisher = RawPublisher::connect(broker);
    publisher.bind(&exchange, &rig.queue);
    let odd = odd_messages(&rig, &exchange);
    rig.publish(votes(250));
    for (index, message) in odd.iter().enumerate() {
        publisher.publish(&RawMessage { body: vote(&format!("odd{index}")), ..message.clone() });
    }
    publisher.close();
    rig.publish(votes(500).skip(250));

    // A smaller frame size than the producer's.
    rig.broker_table = format!("url = '{}?frame_max=65536'", broker.url);
    rig.configure(&reward("srv", &receiver.url, "")).start();
    rig.wait_for(500 + odd.len(), "delivered");
    assert_eq!(receiver.count(), 500 + odd.len());
    assert_eq!(rig.daemon().output().matches("connected to the broker").count(), 1);
    let log = broker.log();
    let closed =
        |line: &&str| line.contains("closing AMQP connection") && line.contains(&rig.prefix);
    assert_eq!(log.lines().find(closed), None);
    rig.finish();
}

#[test]
fn message_ids_that_are_not_utf8_stay_apart() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&endpoint("all", "bluvo", &receiver.url, ""));
    let mut publisher = RawPublisher::connect(rig.broker);
    for id in [&b"\xff\xfe"[..], b"\xfe\xff", &[0xFF; 255], &[0xFE; 255], b"\xff\xfe"] {
        publisher.publish(&RawMessage {
            routing_key: rig.queue.clone().into(),
            properties: [(MESSAGE_ID, short_string(id))].into(),
            body: r#"{"type":"ping"}"#.into(),
            ..RawMessage::default()
        });
    }
    publisher.close();
    rig.wait_for(4, "delivered");
    wait_until("the duplicate", || rig.json("show hex:fffe")[0]["duplicates"] == 1);
    assert_eq!(sorted(receiver.ids())[..2], ["hex:feff", "hex:fffe"]);
}
