//! Inputs and clients that would use up memory, disk or connections.

use std::io::Write;
use std::net::SocketAddr;

use crate::support::client::{fetch, fetch_text};
use crate::support::rig::HOOKHOP;
use crate::support::*;

const MIB: u64 = 1 << 20;

#[test]
fn the_wal_keeps_its_size_during_a_large_replay_and_shrinks_afterwards() {
    let mut rig = Rig::running(&endpoint("all", "bluvo", "", ""));
    let padding = "x".repeat(100_000);
    rig.publish(
        (0..10).map(|id| json!({"type": "a.b", "eventId": id, "data": padding}).to_string()),
    );
    rig.wait_for(10, "skipped");
    rig.stop();
    let multiply = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 200)
        INSERT INTO deliveries (id, endpoint, status, reason, run, attempts, copy, confirmed,
            interruptions, duplicates, one_shot, created_at, updated_at, body)
        SELECT lower(hex(randomblob(12))), endpoint, status, reason, 1, 0, 0, 0, 0, 0, 0, created_at,
            updated_at, body FROM deliveries, n;
        UPDATE totals SET count = 2010 WHERE name = 'skipped'; PRAGMA wal_checkpoint(TRUNCATE)";
    rig.database().execute_batch(multiply).unwrap();

    let wal_size = |rig: &Rig| rig.path("hookhop.db-wal").metadata().map_or(0, |wal| wal.len());
    let mut replay =
        Process::start(&mut rig.command("replay --status skipped --yes"), rig.path("out"));
    let mut largest = 0;
    while replay.child.try_wait().unwrap().is_none() {
        largest = largest.max(wal_size(&rig));
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    assert!(replay.output().contains("replayed 2010"), "{}", replay.output());
    assert!((MIB..=128 * MIB).contains(&largest), "{} MiB", largest / MIB);
    rig.start();
    wait_until("the WAL to shrink", || wal_size(&rig) <= 4 * MIB);
}

#[test]
fn many_events_for_many_endpoints_take_little_memory() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let feed = |number| endpoint(&format!("e{number}"), "bluvo", &receiver.url, "");
    let mut rig = Rig::new();
    rig.publish((0..2100).map(|id| json!({"type": "a.b", "eventId": id}).to_string()));
    rig.configure(&(0..2000).map(feed).collect::<String>()).start();
    wait_until("the first events to be in the log", || rig.count("pending") > 20_000);
    let peak = rig.daemon().memory("VmHWM");
    // A build that is not optimised has some 30 MiB more of code.
    assert!(peak < 130.0, "{peak} MiB");
}

#[test]
fn a_huge_sync_is_refused_in_few_words() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    let list =
        format!(r#"{{"a": {{"protocol": "bluvo", "events": [{}0]}}}}"#, "0,".repeat(8 << 20));
    let name = format!(r#"{{"{}": {{}}}}"#, "n".repeat(20 << 20));
    let many = format!(r#"{{{}"a":0}}"#, r#""a":0,"#.repeat(600_000));
    for (set, words) in [(list, "256 KiB"), (name, "too long"), (many, "at most")] {
        let (status, reply) = fetch_text(
            "PUT",
            &format!("{}api/endpoints", rig.admin()),
            &[("authorization", &format!("Bearer {TOKEN}"))],
            format!(r#"{{"endpoints": {set}}}"#),
        );
        assert!(reply.len() < 1000, "{} bytes", reply.len());
        assert!((400..500).contains(&status) && reply.contains(words), "{status} {reply}");
    }
    let peak = rig.daemon().memory("VmHWM");
    assert!(peak < 300.0, "{peak} MiB");
}

#[test]
fn an_import_of_too_many_rows_is_refused_in_bounded_memory() {
    let mut rig = Rig::new();
    rig.configure("");
    let rows = |row: &str| row.repeat(2_000_000);
    rig.write("set.csv", format!("name,url\n{}", rows("a,b\n")));
    rig.write("set.jsonl", rows("{\"name\":1}\n"));
    rig.write("set.json", format!("[{}{{}}]", rows("{\"name\":1},")));
    for file in ["set.csv", "set.jsonl", "set.json"] {
        let mut import = command("prlimit");
        import.current_dir(rig.path("")).args([
            "--data=500000000",
            *HOOKHOP,
            "endpoint",
            "import",
            file,
        ]);
        let output = import.output().unwrap();
        let words = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(1) && words.contains("more than 500000"),
            "{file}: {words}"
        );
    }
}

#[test]
fn clients_that_never_read_are_dropped() {
    let rig = Rig::running(ADMIN);
    let address: SocketAddr = rig.admin()["http://".len()..].trim_end_matches('/').parse().unwrap();
    let requests = format!("GET /app.js HTTP/1.1\r\nHost: {address}\r\n\r\n").repeat(2000);
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    socket.connect(&address.into()).unwrap();
    let mut client = std::net::TcpStream::from(socket);
    client.write_all(requests.as_bytes()).unwrap();
    wait_until("the client to be dropped", || client.write_all(b"\r\n").is_err());
    assert_eq!(fetch("GET", &format!("{}healthz", rig.admin()), &[], None).0, 200);
}

#[test]
fn saving_an_endpoint_does_not_read_the_skipped_votes_of_other_servers() {
    let rig = Rig::running(&format!("{ADMIN}{FOR_OWNERS}"));
    rig.publish((0..20_000).map(|n| vote_for(&format!("s{}", n % 1000), &n.to_string(), "Al")));
    rig.wait_for(20_000, "skipped");
    wait_until("the log to be summarised", || {
        let count = "SELECT count(*) FROM summaries";
        rig.database().query_row(count, [], |row| row.get(0)) == Ok(2 * (20_000 / 1024))
    });
    let bytes_read = || {
        let io = std::fs::read_to_string(format!("/proc/{}/io", rig.daemon().child.id())).unwrap();
        io.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    // The least of several, since the daemon has other work too.
    let costs = (0..5).map(|number| {
        let before = bytes_read();
        let reply = rig.put_reward(&format!("s{number}"), "http://127.0.0.1:1/", Value::Null);
        assert_eq!(reply["replayable"], 20);
        bytes_read() - before
    });
    let least = costs.min().unwrap();
    assert!(least < MIB, "{least} bytes");
}
