//! The claim routes face the internet.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::calls::*;
use crate::support::client::{call, fetch, fetch_text, get};
use crate::support::*;

#[test]
fn a_wrong_key_gets_the_reply_of_an_unknown_name() {
    let others = claim_endpoint("other", "secret = 'another-secret'")
        + &claim_endpoint("keyless", "secret = ''")
        + &reward("pushed", "http://127.0.0.1:1/", "");
    let rig = Rig::running(&(config("") + &others));
    publish(&rig, &["Al"]);
    let mut replies = Vec::new();
    for (name, key) in [
        ("srv", ""),
        ("srv", "correct"),
        ("srv", "another-secret"),
        ("nobody", SECRET),
        ("nobody", ""),
        ("keyless", ""),
        ("pushed", SECRET),
    ] {
        for (method, route) in
            [("GET", "check"), ("GET", "take"), ("GET", "votes"), ("POST", "ack")]
        {
            let url = format!("{}claim/{name}/{route}?player=Al&key={key}", rig.portal());
            replies.push(fetch(method, &url, &[], Some(json!({"heart_ids": ["v0"]}))));
        }
    }
    replies.dedup();
    assert!(replies.len() == 1 && replies[0].0 == 401, "{replies:?}");
    let of_other = format!("{}claim/other/ack", rig.portal());
    assert_eq!(
        call("POST", &of_other, "another-secret", json!({"heart_ids": ["v0"]})).1["claimed"],
        0
    );
    assert_eq!(waiting(&rig, ""), ["v0"]);
    assert!(!(rig.daemon().output() + &rig.cli("show v0")).contains(SECRET));
}

#[test]
fn bad_input_is_refused_and_claims_nothing() {
    let rig = with_votes("", &["Al"]);
    let long_name = format!("take?player={}", "a".repeat(1025));
    let too_many = json!({"heart_ids": vec!["v0"; 1001]}).to_string();
    let too_large = json!({"heart_ids": ["v0", "x".repeat(300_000)]}).to_string();
    for (route, body, expected) in [
        ("take?", "", 400),
        ("take?player=%20", "", 400),
        (&long_name, "", 400),
        ("take?player=Bo&player=Al", "", 400),
        ("take?player=Al&format=xml", "", 400),
        ("votes?after=unknown", "", 400),
        ("ack?", "heart_ids=v0", 400),
        ("ack?", r#"{"heart_ids":"v0"}"#, 400),
        ("ack?", r#"{"heart_ids":["v0",null]}"#, 400),
        ("ack?", &too_many, 400),
    ] {
        let url = format!("{}claim/srv/{route}&key={SECRET}", rig.portal());
        let (status, reply) =
            fetch_text(if body.is_empty() { "GET" } else { "POST" }, &url, &[], body.into());
        assert!(
            status == expected && reply.contains("hint") && !reply.contains(SECRET),
            "{route}: {status} {reply}"
        );
    }
    let url = format!("{}claim/srv/ack", rig.portal());
    let mut stream = connect(&rig);
    let head = format!(
        "POST {url}?key={SECRET} HTTP/1.1\r\nHost: a\r\nContent-Length: {}",
        too_large.len()
    );
    let _ = stream.write_all(format!("{head}\r\n\r\n{too_large}").as_bytes());
    let mut status = [0; 12];
    stream.read_exact(&mut status).unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
    assert_eq!(waiting(&rig, ""), ["v0"]);
}

fn connect(rig: &Rig) -> TcpStream {
    TcpStream::connect(rig.portal().trim_start_matches("http://").trim_end_matches('/')).unwrap()
}

/// Sends this request many times on one connection, and returns all the replies.
fn flood(rig: &Rig, target: &str, count: usize) -> String {
    let mut stream = connect(rig);
    let request = format!("GET {target} HTTP/1.1\r\nHost: a\r\n");
    let requests =
        format!("{request}\r\n").repeat(count - 1) + &request + "Connection: close\r\n\r\n";
    let mut writer = stream.try_clone().unwrap();
    std::thread::spawn(move || writer.write_all(requests.as_bytes()));
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    replies
}

#[test]
fn no_reply_may_be_cached() {
    let rig = with_votes("", &["Al"]);
    let reply = flood(&rig, &format!("/claim/srv/take?player=Al&key={SECRET}"), 1);
    assert!(reply.contains("cache-control: no-store") && reply.ends_with("\r\n\r\n1"), "{reply}");
}

#[test]
fn a_flood_of_wrong_keys_does_not_use_the_servers_allowance() {
    let rig = with_votes("", &[]);
    assert_eq!(
        flood(&rig, "/claim/srv/check?player=Al&key=wrong", 3000).matches(" 401 ").count(),
        3000
    );
    let replies = flood(&rig, &format!("/claim/srv/check?player=Al&key={SECRET}"), 1000);
    assert_eq!(replies.matches(" 200 OK").count(), 1000);
}

#[test]
fn a_flood_of_checks_limits_only_its_own_endpoint() {
    let rig = Rig::running(&(config("") + &claim_endpoint("other", "")));
    wait_until("the limit", || {
        flood(&rig, &format!("/claim/srv/check?player=Al&key={SECRET}"), 2000).contains(" 429 ")
    });
    assert_eq!(get(&format!("{}claim/other/check?player=Al&key={SECRET}", rig.portal())), "0");
}

#[test]
fn idle_connections_make_way_for_a_call() {
    let rig = with_votes("", &["Al"]);
    let half_sent = |_| {
        let mut stream = connect(&rig);
        stream.write_all(b"GET /claim/srv/che").unwrap();
        stream
    };
    let idle: Vec<_> = (0..600).map(half_sent).collect();
    assert_eq!(ask(&rig, "take?player=Al"), "1");
    // Had the call waited for them to time out, those that came at first would all be closed.
    let is_open = |stream: &&TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.peek(&mut [0]).is_err_and(|error| error.kind() == std::io::ErrorKind::WouldBlock)
    };
    assert!(idle.iter().filter(is_open).count() > 200);
}
