//! Messages as producers really send them.

use std::io::Write;

use flate2::{Compression, write::GzEncoder};
use lapin::types::{AMQPValue, FieldTable};

use crate::support::broker::persistent;
use crate::support::*;

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn untidy_messages_arrive_like_clean_ones_and_unreadable_ones_are_kept() {
    let receiver = Receiver::always(201);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    let unreadable: [&[u8]; 4] = [b"vote!", b"{\"a\":\"\xff\x1b[2J\"}", b"", b"[]"];
    rig.publish(unreadable);
    rig.publish([
        format!("\u{feff}{}", vote("a")).into(),
        utf16(&vote("b")),
        gzip(vote("c").as_bytes()),
        json!(vote("d")).to_string().into(),
    ]);
    rig.wait_for(4, "delivered");
    rig.finish();

    assert_eq!(sorted(receiver.ids()), ["a", "b", "c", "d"]);
    assert!(
        receiver
            .requests()
            .iter()
            .all(|request| request.json()["username"] == "Zoë😊" && request.is_signed_with(SECRET))
    );
    let skips = rig.json("log --status skipped");
    for ((skip, bytes), cause) in
        skips.iter().zip(unreadable).zip(["not JSON", "not UTF-8", "empty", "an array"])
    {
        assert!(
            skip["reason"] == "malformed" && skip["error"].as_str().unwrap().contains(cause),
            "{skip}"
        );
        let kept: Vec<u8> = rig
            .database()
            .query_row(
                "SELECT body FROM deliveries WHERE id = ?",
                [skip["delivery_id"].as_str()],
                |row| row.get(0),
            )
            .unwrap();
        assert_eq!(kept, bytes);
    }
    assert_eq!(skips.len(), 4);
}

#[test]
fn a_message_over_the_limit_is_held_whole_and_goes_out_once_the_limit_is_raised() {
    let receiver = Receiver::always(200);
    let endpoints = reward("srv", &receiver.url, "");
    let mut rig = Rig::new();
    rig.source_table = "default_event = 'heart.counted'".into();
    rig.configure(&endpoints).start();
    rig.publish([json!({"server_id": "srv", "username": "Al", "heart_id": "big", "pad": "x".repeat(300_000)}).to_string(), vote("next")]);
    rig.wait_for(1, "delivered");
    rig.wait_for(1, "skipped");
    assert_eq!(brief(&rig.json("deliveries --status skipped"), "reason"), ["too_large"]);

    assert_eq!(rig.cli("replay --held --yes"), "replayed 1 held message\n");
    wait_until("the second skip", || rig.json("log --status skipped").len() == 2);
    rig.wait_for_depth(&rig.own("held"), 1);

    rig.delivery_table += "\nmax_event_size = '1MiB'";
    rig.configure(&endpoints).reload();
    rig.cli("replay --held --yes");
    assert_eq!(receiver.wait_for(2)[1].id(), "big");
    wait_until("the row to be closed", || {
        brief(&rig.json("deliveries --status skipped"), "reason") == ["rerouted"]
    });
    assert_eq!(rig.broker.depth(&rig.own("held")), 0);
}

#[test]
fn bombs_are_refused_under_a_memory_cap() {
    let receiver = Receiver::new(|_| Answer::Endless(std::time::Duration::ZERO));
    let mut rig = Rig::new();
    rig.configure(&reward("srv", &receiver.url, ""));
    rig.launch(command("bash").args(["-c", "ulimit -d 196608 && exec \"$0\" run", *rig::HOOKHOP]));
    // 230 MiB in 240 KiB.
    let inflating = gzip(&[b' '; 1 << 20]).repeat(230);
    assert!(inflating.len() < 256 << 10);
    rig.publish([inflating, "[".repeat(200_000).into(), vec![b'x'; 12 << 20], vote("h").into()]);
    rig.wait_for(1, "delivered");
    rig.wait_for(3, "skipped");

    assert_eq!(
        sorted(brief(&rig.json("log --status skipped"), "reason")),
        ["malformed", "too_large", "too_large"]
    );
    assert!(rig.daemon().memory("VmHWM") < 128.0);
}

#[test]
fn a_producers_properties_do_not_follow_the_retry() {
    let receiver = Receiver::failing_first(1);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    let mut headers = FieldTable::default();
    headers.insert("x-hookhop-source".into(), AMQPValue::LongString("elsewhere".into()));
    let properties = persistent().with_expiration("50000".into()).with_headers(headers);
    rig.broker.publish(&rig.queue, [vote("h")], &properties.with_priority(3));

    let copy = wait_for("the copy", || rig.broker.take_message(&rig.own("wait.1m")));
    let headers = copy.properties.headers().clone().unwrap_or_default();
    assert!(!headers.contains_key("x-hookhop-source"), "{headers:?}");
    assert_eq!((copy.properties.expiration(), copy.properties.priority()), (&None, &None));
}

#[test]
fn transient_messages_are_delivered_with_one_warning() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.broker.publish(&rig.queue, votes(3), &lapin::BasicProperties::default());
    rig.wait_for(3, "delivered");
    rig.stop();
    assert_eq!(rig.daemon().output().matches("transient message").count(), 1);
}

#[test]
fn publish_reads_files_as_people_save_them() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    let files = [
        utf16(&format!("{}\r\n\r\n{}\r\n", vote("a"), vote("b"))),
        format!("\u{feff}[\n{},\n{}\n]", vote("c"), vote("d")).into(),
    ];
    for file in files {
        rig.write("events", file);
        assert_eq!(rig.cli("publish events"), format!("published 2 events to {:?}\n", rig.queue));
    }
    rig.write("broken", format!("{}\n{{oops\n", vote("never")));
    let (code, output) = rig.try_cli("publish broken");
    assert!(
        code == 1 && output.contains("line 2") && output.contains("nothing was published"),
        "{output}"
    );
    let (code, output) = rig.try_cli(&format!("publish events --queue {}-absent", rig.prefix));
    assert!(code == 1 && output.contains("does not exist"), "{output}");

    rig.wait_for(4, "delivered");
    assert_eq!(sorted(receiver.ids()), ["a", "b", "c", "d"]);
}

#[test]
fn fields_map_another_producers_names_and_mend_what_was_skipped() {
    let receiver = Receiver::always(200);
    let endpoints = reward("srv", &receiver.url, "");
    let theirs = r#"{"vote":{"id":41,"by":"Al"},"server":"srv"}"#;
    let mut rig = Rig::running(&endpoints);
    rig.publish([theirs]);
    rig.wait_for(1, "skipped");

    rig.source_table = "default_event = 'heart.counted'\nfields = { heart_id = '/vote/id', username = '/vote/by', server_id = '/server' }".into();
    rig.configure(&endpoints).write("event", theirs);
    let plan = rig.json("publish event --dry-run");
    assert_eq!(
        brief(&plan, "event event_id endpoint method reason"),
        ["heart.counted 41 srv POST -"]
    );
    assert!(plan[0]["body"].as_str().unwrap().contains(r#""username":"Al","heart_id":"41""#));

    rig.reload();
    rig.cli("replay --status skipped --yes");
    assert_eq!(receiver.wait_for(1)[0].id(), "41");
}

#[test]
fn equal_messages_that_cannot_be_read_are_kept_apart() {
    let receiver = Receiver::always(200);
    let endpoints = endpoint("all", "bluvo", &receiver.url, "");
    let mut rig = Rig::new();
    let large = json!({"type": "big", "data": "x".repeat(300_000)}).to_string();
    rig.publish([r#"{"kind":"ping"}"#, r#"{"kind":"ping"}"#, &large, &large]);
    // The first has been handed out before.
    let channel = rig.broker.channel();
    block_on(channel.basic_get(rig.queue.as_str().into(), Default::default())).unwrap().unwrap();
    block_on(channel.close(200, "OK".into())).unwrap();
    rig.configure(&endpoints).start();
    rig.wait_for(4, "skipped");
    let errors = brief(&rig.attempts(), "error");
    assert_eq!(errors.iter().filter(|error| error.contains("redelivered")).count(), 1);

    rig.source_table = "fields = { event = '/kind' }".into();
    rig.delivery_table += "\nmax_event_size = '1MiB'";
    rig.configure(&endpoints).reload();
    rig.cli("replay --status skipped --yes");
    rig.cli("replay --held --yes");
    rig.wait_for(4, "delivered");
    assert_eq!(std::collections::BTreeSet::from_iter(receiver.ids()).len(), 4);
    wait_until("every row to be closed", || {
        brief(&rig.json("deliveries --status skipped"), "reason") == ["rerouted"; 4]
    });
}
