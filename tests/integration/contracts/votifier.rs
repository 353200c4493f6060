//! Votifier over TCP.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::support::receiver::mac;
use crate::support::*;

const GREETING: &[u8] = b"VOTIFIER 2 abc123\r\n";

fn server(serve: impl Fn(&mut TcpStream) -> std::io::Result<()> + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("votifier://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        listener.incoming().flatten().for_each(|mut stream| _ = serve(&mut stream))
    });
    url
}

/// Returns the packet, which must come in one piece.
fn greet(stream: &mut TcpStream) -> std::io::Result<Vec<u8>> {
    stream.write_all(GREETING)?;
    let mut packet = [0; 1024];
    stream.read(&mut packet).map(|length| packet[..length].to_vec())
}

fn answering(reply: &'static str) -> String {
    server(move |stream| greet(stream).and_then(|_| stream.write_all(reply.as_bytes())))
}

fn recording(reply: &'static str) -> (String, mpsc::Receiver<Vec<u8>>) {
    let (packets, received) = mpsc::channel();
    (
        server(move |stream| {
            let _ = packets.send(greet(stream)?);
            stream.write_all(reply.as_bytes())
        }),
        received,
    )
}

fn votifier(url: &str, more: &str) -> String {
    endpoint("srv", "votifier", url, &format!("server_id = 'srv'\n{more}"))
}

fn outcome(rig: &mut Rig, table: &str) -> String {
    let (_, output) = rig.configure(table).try_cli("test srv --json");
    let history: Value = serde_json::from_str(&output).expect(&output);
    history["diagnosis"]["code"].as_str().or(history["status"].as_str()).unwrap().to_owned()
}

#[test]
fn a_vote_is_one_signed_packet_with_its_own_time_on_every_attempt() {
    let (url, packets) = recording("{\"status\":\"error\"}\n");
    let rig = Rig::running(&votifier(&url, "service_name = 'Top List'\nschedule = ['100ms']"));
    rig.publish([vote("h").replacen('{', r#"{"timestamp":1780300000,"#, 1)]);
    rig.wait_for(1, "exhausted");
    let packets: Vec<_> = packets.try_iter().collect();
    assert_eq!(
        (&packets[0][..4], &packets[1]),
        (&[0x73, 0x3A, 0, packets[0].len() as u8 - 4][..], &packets[0])
    );
    let message: Value = serde_json::from_slice(&packets[0][4..]).unwrap();
    let payload = r#"{"serviceName":"Top List","username":"Zoë😊","address":"0.0.0.0","timestamp":1780300000000,"challenge":"abc123"}"#;
    assert_eq!(
        message,
        json!({"payload": payload, "signature": BASE64_STANDARD.encode(mac(SECRET, payload))})
    );
}

#[test]
fn each_way_that_a_server_misbehaves_has_its_diagnosis() {
    let wait = |stream: &mut TcpStream| stream.read(&mut [0]).map(drop);
    let drip = |stream: &mut TcpStream| -> std::io::Result<()> {
        stream.write_all(b"VOTIFIER 2 ")?;
        loop {
            stream.write_all(b"a")?;
            std::thread::sleep(Duration::from_millis(20));
        }
    };
    let flood = |stream: &mut TcpStream| -> std::io::Result<()> {
        loop {
            stream.write_all(&[b'x'; 4096])?;
        }
    };
    let mut rig = Rig::new();
    for (url, code) in [
        (answering("{\"status\":\"ok\"}\r\n"), "delivered"),
        (server(wait), "not_votifier"),
        (server(|stream| stream.write_all(b"SSH-2.0-OpenSSH\r\n")), "not_votifier"),
        (server(flood), "not_votifier"),
        (server(drip), "timeout"),
        (server(|_| Ok(())), "closed_early"),
        (server(|stream| stream.write_all(b"VOTIFIER 1.9\n")), "votifier_only_v1"),
        (server(move |stream| greet(stream).and_then(|_| wait(stream))), "votifier_no_answer"),
        (server(move |stream| greet(stream).and_then(|_| flood(stream))), "votifier_error"),
        (answering(""), "votifier_wrong_token"),
        (
            answering(
                r#"{"status":"error","cause":"CorruptedFrameException","error":"Signature is not valid (invalid token?)"}"#,
            ),
            "votifier_wrong_token",
        ),
        (
            answering(
                r#"{"status":"error","cause":"RuntimeException","error":"Unknown service 'hookhop'"}"#,
            ),
            "votifier_unknown_service",
        ),
    ] {
        assert_eq!(outcome(&mut rig, &votifier(&url, "timeout = '1s'")), code);
    }
}

#[test]
fn the_guard_and_the_proxy_hold_for_tcp() {
    let (url, packets) = recording("{\"status\":\"ok\"}\n");
    let mut rig = Rig::new();
    rig.delivery_table.clear();
    for host in ["127.0.0.1", "0x7f.1", "localhost", "[::ffff:127.0.0.1]"] {
        assert_eq!(
            outcome(&mut rig, &votifier(&url.replace("127.0.0.1", host), "")),
            "unsafe_address",
            "{host}"
        );
    }
    let proxy = Receiver::new(|_| {
        Answer::Close([b"HTTP/1.1 200 OK\r\n\r\n", &b"VOTIFIER 1.9\n"[..]].concat())
    });
    rig.delivery_table = format!("allow_networks = ['127.0.0.0/8']\nproxy = '{}'", proxy.url);
    assert_eq!(outcome(&mut rig, &votifier(&url, "")), "votifier_only_v1");
    assert_eq!((proxy.requests()[0].method.as_str(), packets.try_iter().count()), ("CONNECT", 0));
}

/// Writes `private.pem`, and returns a table with its public key.
fn version_1(rig: &Rig, url: &str) -> String {
    let openssl = |arguments: &str| {
        run(command("openssl").current_dir(rig.path("")).args(arguments.split(' ')))
    };
    openssl("genpkey -algorithm RSA -out private.pem");
    let key: String = openssl("pkey -in private.pem -pubout")
        .lines()
        .filter(|line| !line.starts_with('-'))
        .collect();
    format!(
        "[endpoints.srv]\nprotocol = 'votifier-v1'\nserver_id = 'srv'\nurl = '{url}'\npublic_key = '{key}'"
    )
}

#[test]
fn openssl_decrypts_a_version_1_vote_and_a_line_break_is_rejected() {
    let (url, packets) = recording("");
    let mut rig = Rig::new();
    let table = version_1(&rig, &url);
    rig.configure(&table).start();
    rig.publish([
        vote_for("srv", "good", "Mira").replacen('{', r#"{"timestamp":1780300000,"#, 1),
        vote_for("srv", "bad", "a\nb"),
        vote_for("srv", "long", &"x".repeat(240)),
    ]);
    rig.wait_for(1, "delivered");
    rig.wait_for(2, "exhausted");
    assert_eq!(
        sorted(brief(&rig.deliveries(), "event_id reason")),
        ["bad rejected", "good unconfirmed", "long rejected"]
    );
    rig.write("block", packets.try_iter().flatten().collect::<Vec<_>>());
    let text = run(command("openssl")
        .current_dir(rig.path(""))
        .args("pkeyutl -decrypt -inkey private.pem -in block".split(' ')));
    assert_eq!(text, "VOTE\nhookhop\nMira\n0.0.0.0\n1780300000000\n");
}

#[test]
fn receive_plays_both_versions() {
    let mut rig = Rig::new();
    let address = format!("127.0.0.1:{}", free_port());
    let url = format!("votifier://{address}");
    let right_key = version_1(&rig, &url);
    let receive = Process::start(
        &mut rig.command(&format!(
            "receive --listen {address} --secret {SECRET} --private-key private.pem"
        )),
        rig.path("receive.out"),
    );
    receive.wait_for_line("listening on");
    let wrong_key = version_1(&rig, &url);
    for (table, code) in [
        (votifier(&url, ""), "delivered"),
        (votifier(&url, "secret = 'other'"), "votifier_wrong_token"),
        (right_key, "delivered"),
        (wrong_key, "votifier_wrong_key"),
    ] {
        assert_eq!(outcome(&mut rig, &table), code);
    }
    rig.write("vote.json", vote("h"));
    assert!(
        rig.configure(&votifier(&url, ""))
            .cli("publish vote.json --dry-run")
            .contains(r#""serviceName":"hookhop""#)
    );
}

#[test]
fn the_reply_has_a_whole_timeout_after_a_late_greeting() {
    let url = server(|stream| {
        std::thread::sleep(Duration::from_millis(2000));
        greet(stream)?;
        std::thread::sleep(Duration::from_millis(1500));
        stream.write_all(b"{\"status\":\"ok\"}\n")
    });
    let rig = Rig::running(&votifier(&url, "timeout = '3s'\nschedule = []"));
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
}

#[test]
fn a_server_that_takes_a_vote_and_stays_silent_gets_it_once() {
    let (packets, received) = mpsc::channel();
    let url = server(move |stream| {
        let _ = packets.send(greet(stream)?);
        stream.read(&mut [0]).map(drop)
    });
    let rig = Rig::running(&votifier(&url, "timeout = '1s'\nschedule = ['100ms', '100ms']"));
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    let history = rig.json("show h").remove(0);
    assert_eq!((&history["reason"], received.try_iter().count()), (&json!("in_doubt"), 1));
    assert!(history["diagnosis"]["message"].as_str().unwrap().contains("may have the reward"));
}

fn payload_of(packet: &[u8]) -> Value {
    let message: Value = serde_json::from_slice(&packet[4..]).unwrap();
    serde_json::from_str(message["payload"].as_str().unwrap()).unwrap()
}

#[test]
fn no_name_reaches_a_plugin_that_would_change_its_command() {
    let (url, packets) = recording("{\"status\":\"ok\"}\n");
    let rig = Rig::running(&votifier(&url, ""));
    let unsafe_names = ["@a", " @p", "a\nop x", "Steve\r", "a\u{1b}b", "a\u{85}b"];
    let names = ["Steve ", ".Bedrock Name", "*x@y"].into_iter().chain(unsafe_names);
    rig.publish(names.enumerate().map(|(id, name)| vote_for("srv", &id.to_string(), name)));
    rig.wait_for(3, "delivered");
    rig.wait_for(6, "exhausted");
    assert_eq!(brief(&rig.json("deliveries --status exhausted"), "reason"), ["rejected"; 6]);
    assert_eq!(rig.json("status")[0]["endpoints"][0]["consecutive_failures"], 0);
    assert_eq!(brief(&rig.json("log --status exhausted"), "attempt"), ["-"; 6]);
    rig.cli("test srv");
    let payloads: Vec<_> = packets.try_iter().map(|packet| payload_of(&packet)).collect();
    assert_eq!(
        sorted(brief(&payloads, "username")),
        ["*x@y", ".Bedrock Name", "Steve", "test_user"]
    );
}

#[test]
fn the_address_is_sent_if_the_endpoint_names_it_and_it_is_fit() {
    let (url, packets) = recording("{\"status\":\"ok\"}\n");
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    rig.configure(&votifier(&url, "address = '{extra.ip}'")).start();
    let broken = vote_with_extra("srv", 2, "b").replace("113.2", r"113\n2");
    rig.publish([vote_with_extra("srv", 1, "a"), broken, vote_for("srv", "none", "c")]);
    rig.wait_for(3, "delivered");
    let payloads: Vec<_> = packets.try_iter().map(|packet| payload_of(&packet)).collect();
    assert_eq!(
        sorted(brief(&payloads, "username address")),
        ["a 203.0.113.1", "b 0.0.0.0", "c 0.0.0.0"]
    );
}

#[test]
fn silence_is_a_failure_from_a_server_that_has_said_ok() {
    // VotifierPlus, which closes in silence on each vote that it does not take.
    static TAKES_VOTES: AtomicBool = AtomicBool::new(true);
    let url = server(|stream| {
        stream.write_all(b"VOTIFIER 1\n")?;
        stream.read_exact(&mut [0; 256])?;
        stream.write_all(if TAKES_VOTES.load(SeqCst) { b"{\"status\":\"ok\"}\r\n" } else { b"" })
    });
    let mut rig = Rig::new();
    let table = version_1(&rig, &url);
    rig.configure(&table).start();
    rig.publish([vote("taken")]);
    rig.wait_for(1, "delivered");
    rig.stop();
    TAKES_VOTES.store(false, SeqCst);
    rig.start();
    rig.publish([vote("dropped")]);
    rig.wait_for(1, "failed");
    let (code, output) = rig.try_cli("test srv");
    assert!(code == 1 && output.contains("votifier_stopped_confirming"), "{output}");
    assert_eq!(rig.json("status")[0]["endpoints"][0]["state"], "failing");

    rig.stop();
    let elsewhere = table.replace(&url, &answering(""));
    for (table, more, code) in
        [(&table, "expect_ok = false", 0), (&elsewhere, "", 0), (&elsewhere, "expect_ok = true", 1)]
    {
        assert_eq!(
            rig.configure(&format!("{table}\n{more}")).try_cli("test srv").0,
            code,
            "{more}"
        );
    }
}

#[test]
fn version_1_needs_nothing_from_the_greeting() {
    const OK: &str = "{\"status\":\"ok\"}\n";
    let mut rig = Rig::new();
    let table = version_1(&rig, "URL");
    for (before, after, result) in [
        ("", "".to_owned(), "delivered unconfirmed"),
        ("VOTIFIER 1.9", "".into(), "delivered unconfirmed"),
        ("VOTIFIER 1", OK.into(), "delivered -"),
        ("VOTIFIER 1", format!("\r\n{OK}"), "delivered -"),
        ("", format!("VOTIFIER 2 late\n{OK}"), "delivered -"),
        ("", "VOTIFIER 1.9".into(), "delivered unconfirmed"),
        ("VOTIFIER 1", "Error\n".into(), "exhausted attempts_used"),
        ("", "HTTP/1.1 400 Bad Request\r\n".into(), "exhausted attempts_used"),
    ] {
        let reply = after.clone();
        let url = server(move |stream| {
            stream.set_read_timeout(Some(Duration::from_secs(4)))?;
            stream.write_all(before.as_bytes())?;
            stream.read_exact(&mut [0; 256])?;
            stream.write_all(reply.as_bytes())
        });
        rig.configure(&table.replace("'URL'", &format!("'{url}'")));
        let (_, output) = rig.try_cli("test srv --json");
        let test = serde_json::from_str(&output).expect(&output);
        assert_eq!(brief(&[test], "status reason"), [result], "{before:?} {after:?}");
    }
}

#[test]
fn an_unconfirmed_test_says_that_it_proves_nothing() {
    let only_version_1 = server(|stream| {
        stream.write_all(b"VOTIFIER 1.9\n")?;
        stream.read_exact(&mut [0; 256])
    });
    let mut rig = Rig::new();
    for (url, offers_version_2) in [(only_version_1, false), (answering(""), true)] {
        let table = version_1(&rig, &url);
        let output = rig.configure(&table).cli("test srv");
        assert!(output.contains("proves nothing"), "{output}");
        assert_eq!(output.contains("version 2"), offers_version_2, "{output}");
    }
}

#[test]
fn a_socket_that_stays_open_points_to_the_key_and_not_to_the_firewall() {
    // The original Votifier, after a wrong key.
    let url = server(|stream| {
        stream.write_all(b"VOTIFIER 1.9\n")?;
        stream.read_to_end(&mut Vec::new()).map(drop)
    });
    let mut rig = Rig::new();
    let table = version_1(&rig, &url) + "\ntimeout = '1s'";
    rig.configure(&table).start();
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    for output in [rig.cli("show h"), rig.try_cli("test srv").1] {
        assert!(output.contains("wrong key") && !output.contains("firewall"), "{output}");
    }
}

#[test]
fn a_reset_after_the_packet_leaves_the_vote_in_doubt() {
    let url = server(|stream| {
        greet(stream)?;
        socket2::SockRef::from(&*stream).set_linger(Some(Duration::ZERO))
    });
    let rig = Rig::running(&votifier(&url, "schedule = ['100ms']"));
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    assert_eq!(brief(&rig.deliveries(), "reason attempts"), ["in_doubt 1"]);
}
