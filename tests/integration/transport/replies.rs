//! Replies as servers really give them.

use std::time::Duration;

use crate::support::pki::{Authority, Identity};
use crate::support::*;

/// What `hookhop test` makes of one endpoint.
fn try_endpoint(rig: &mut Rig, endpoint: &str, name: &str) -> Value {
    let (code, output) = rig.configure(endpoint).try_cli(&format!("test {name} --json"));
    let history: Value = serde_json::from_str(&output).unwrap_or_else(|_| panic!("{output}"));
    assert_eq!(code == 0, history["status"] == "delivered");
    json!({"status": history["status"], "error": history["history"][0]["error"], "response": history["history"][0]["response"], "advice": history["advice"].to_string()})
}

fn try_url(rig: &mut Rig, url: &str, more: &str) -> Value {
    try_endpoint(rig, &reward("srv", url, more), "srv")
}

fn try_answer(rig: &mut Rig, answer: impl Fn() -> Answer + Send + Sync + 'static) -> Value {
    try_url(rig, &Receiver::new(move |_| answer()).url, "")
}

/// Bound but not listening, so that it refuses connections.
fn refusing_socket(address: std::net::SocketAddr) -> std::io::Result<socket2::Socket> {
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::STREAM, None)?;
    socket.bind(&address.into()).map(|()| socket)
}

#[track_caller]
fn assert_fails_with(result: &Value, error: &str, advice: &str) {
    let says = |field: &str, words| result[field].as_str().unwrap_or_default().contains(words);
    assert!(
        result["status"] == "exhausted" && says("error", error) && says("advice", advice),
        "{result}"
    );
}

#[test]
fn a_200_with_a_bad_body_delivers_a_vote_but_not_a_referral() {
    let answers: [fn() -> Answer; 3] = [
        || Answer::Endless(Duration::ZERO),
        || Answer::Endless(Duration::from_millis(300)),
        || Answer::Close(b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n{\"ok\":true}".into()),
    ];
    let mut rig = Rig::new();
    for answer in answers {
        let receiver = Receiver::new(move |_| answer());
        assert_eq!(try_url(&mut rig, &receiver.url, "")["status"], "delivered");
        assert_fails_with(
            &try_endpoint(&mut rig, &ingest(&receiver.url, ""), "ingest"),
            "cut short",
            "ingest endpoint",
        );
    }
}

#[test]
fn sloppy_but_clear_replies_deliver() {
    let mut rig = Rig::new();
    for reply in [
        "HTTP/1.0 200 OK\n\nthanks",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204\r\n\r\n",
        "HTTP/1.1 200 OK\r\nA : b\r\nnot a header\r\nC: d\r\n e\r\n\r\n",
    ] {
        assert_eq!(
            try_answer(&mut rig, move || Answer::Close(reply.into()))["status"],
            "delivered",
            "{reply:?}"
        );
    }
}

#[test]
fn a_redirect_is_shown_and_not_followed() {
    let mut rig = Rig::new();
    let elsewhere = Receiver::always(200);
    let location = format!("{}/final", elsewhere.url);
    let header = format!("Location: {location}");
    assert_fails_with(
        &try_answer(&mut rig, move || Answer::with_header(301, &header)),
        &location,
        &format!("final URL: {location}"),
    );
    assert_eq!(elsewhere.connections(), 0);
}

#[test]
fn each_way_of_not_answering_is_named() {
    let mut rig = Rig::new();
    let refusing_port = refusing_socket(([127, 0, 0, 1], 0).into()).unwrap();
    let refusing = format!("http://{}/", refusing_port.local_addr().unwrap().as_socket().unwrap());
    assert_fails_with(&try_url(&mut rig, &refusing, ""), "refused", "Nothing listens");
    assert_fails_with(
        &try_url(&mut rig, &Receiver::new(|_| Answer::Hold(200)).url, "timeout = '200ms'"),
        "timeout",
        "in time",
    );
    assert_fails_with(&try_answer(&mut rig, || Answer::Close(Vec::new())), "closed", "error log");
    assert_fails_with(
        &try_answer(&mut rig, || Answer::Close(b"SSH-2.0-OpenSSH\r\n".into())),
        "not usable HTTP",
        "port",
    );
    assert_fails_with(
        &try_answer(&mut rig, || Answer::with_header(500, &format!("X: {}", "x".repeat(2 << 20)))),
        "too large",
        "its own side",
    );
    // No DNS message can hold so long a label, so this fails without asking any server.
    assert_fails_with(
        &try_url(&mut rig, &format!("http://{}.invalid/", "x".repeat(70)), ""),
        "DNS",
        "does not resolve",
    );
}

#[test]
fn a_dead_ipv6_address_falls_back_to_ipv4() {
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    // Keeps the IPv6 port ours and deaf. Where this fails there is no IPv6, which is as dead.
    let _refusing =
        refusing_socket((std::net::Ipv6Addr::LOCALHOST, receiver.address.port()).into());
    rig.delivery_table = "allow_networks = ['127.0.0.1', '::1']".into();
    assert_eq!(
        try_url(&mut rig, &format!("http://localhost:{}/", receiver.address.port()), "")["status"],
        "delivered"
    );
}

#[test]
fn a_bad_certificate_is_named_and_ca_file_mends_a_self_signed_one() {
    let mut rig = Rig::new();
    let authority = Authority::new();
    rig.delivery_table += "\nca_file = 'ca.pem'";
    let mut try_tls = |identity: &Identity, trusted: String| {
        rig.write("ca.pem", trusted);
        try_url(&mut rig, &Receiver::tls(identity.server_config(None)).url, "")
    };
    assert_eq!(
        try_tls(&authority.issue("127.0.0.1", 2100), authority.pem())["status"],
        "delivered"
    );
    assert_fails_with(
        &try_tls(&authority.issue("127.0.0.1", 2001), authority.pem()),
        "expired",
        "renew",
    );
    assert_fails_with(
        &try_tls(&authority.issue("other.example", 2100), authority.pem()),
        "wrong name",
        "another name",
    );
    for is_ca in [false, true] {
        let own = Identity::self_signed("127.0.0.1", is_ca, 2100);
        assert_fails_with(&try_tls(&own, authority.pem()), "self-signed", "ca_file");
        assert_eq!(try_tls(&own, own.certificate.pem())["status"], "delivered");
        for (name, year, error) in
            [("127.0.0.1", 2001, "expired"), ("other.example", 2100, "wrong name")]
        {
            let flawed = Identity::self_signed(name, is_ca, year);
            assert_fails_with(&try_tls(&flawed, flawed.certificate.pem()), error, "certificate");
        }
    }
}

#[test]
fn a_client_certificate_a_password_and_extra_headers_are_sent() {
    let mut rig = Rig::new();
    let authority = Authority::new();
    let receiver =
        Receiver::tls(authority.issue("127.0.0.1", 2100).server_config(Some(&authority)));
    rig.delivery_table += "\nca_file = 'ca.pem'";
    rig.write("ca.pem", authority.pem());
    rig.write("client.pem", authority.issue("hookhop", 2100).pem());
    assert_eq!(try_url(&mut rig, &receiver.url, "")["status"], "exhausted");

    let url = receiver.url.replace("://", "://me:p%40ss@") + "/?token=abc";
    assert_eq!(
        try_url(&mut rig, &url, "client_cert_file = 'client.pem'\nheaders = { X-Api-Key = 'k' }")["status"],
        "delivered"
    );
    let request = receiver.requests().remove(0);
    assert_eq!(
        [&request.target, &request.headers["authorization"], &request.headers["x-api-key"]],
        ["/?token=abc", "Basic bWU6cEBzcw==", "k"]
    );
}

#[test]
fn others_text_stays_text() {
    let hostile = b"HTTP/1.1 500 X\r\n\r\n\x1b]0;pwned\x07\xff\x00\xc2\x9b2J";
    let receiver = Receiver::new(|_| Answer::Close([&hostile[..], &[b'x'; 5000]].concat()));
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    let names = [
        "Zoë😊",
        "Ab 66",
        " x ",
        "\"; drop",
        "'); DROP TABLE deliveries; --",
        "<b>",
        "\x1b[2J\u{9b}\nfake line",
    ];
    rig.publish(names.map(|name| vote_for("srv", name.trim(), name)));
    rig.wait_for(names.len(), "exhausted");
    rig.stop();

    let arrived = receiver.requests().into_iter().filter(|request| request.is_signed_with(SECRET));
    assert_eq!(
        sorted(
            arrived
                .map(|request| request.json()["username"].as_str().unwrap().to_owned())
                .collect()
        ),
        sorted(names.into())
    );
    assert_eq!(sorted(brief(&rig.deliveries(), "username")), sorted(names.into()));
    assert_eq!(rig.attempts()[0]["response"].as_str().unwrap().chars().count(), 1000);
    assert_eq!(rig.cli("log").lines().count(), names.len());
    let shown = rig
        .deliveries()
        .iter()
        .map(|delivery| rig.cli(&format!("show {}", delivery["id"].as_str().unwrap())))
        .collect();
    for output in [
        rig.cli("log"),
        rig.cli("log --json"),
        rig.cli("deliveries"),
        rig.cli("deliveries --json"),
        shown,
        rig.daemon().output(),
    ] {
        assert!(!output.contains(|c: char| c.is_control() && c != '\n'), "{output:?}");
    }
}

#[test]
fn a_connection_closed_as_it_is_reused_costs_no_attempt() {
    let receiver = Receiver::new(|request| {
        if request.index == 1 { Answer::Close(Vec::new()) } else { Answer::Status(200) }
    });
    let rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    for (index, id) in ["a", "b"].into_iter().enumerate() {
        rig.publish([vote(id)]);
        rig.wait_for(index + 1, "delivered");
    }
    assert_eq!(
        brief(&rig.attempts(), "event_id attempt status reason"),
        ["a 1 delivered -", "b 1 failed interrupted", "b 1 delivered -"]
    );

    receiver.answer(|_| Answer::Close(Vec::new()));
    rig.publish([vote("c")]);
    rig.wait_for(1, "exhausted");
    assert_eq!(receiver.ids(), ["a", "b", "b", "c", "c"]);
}

#[test]
fn a_new_connection_that_is_closed_with_no_reply_is_one_failed_attempt() {
    let receiver = Receiver::new(|request| match request.index {
        0 => Answer::Close(
            b"HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 0\r\n\r\n".into(),
        ),
        _ => Answer::Close(Vec::new()),
    });
    let rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    rig.publish([vote("a")]);
    rig.wait_for(1, "delivered");
    rig.publish([vote("b")]);
    rig.wait_for(1, "exhausted");
    assert_eq!(receiver.ids(), ["a", "b"]);
}

#[test]
fn bytes_after_a_reply_spoil_no_other_reply() {
    for head in ["204 X\r\nContent-Length: 2", "204 X", "200 OK\r\nContent-Length: 0"] {
        let receiver = Receiver::new(move |_| {
            Answer::Pieces(vec![format!("HTTP/1.1 {head}\r\n\r\n").into(), b"ok".into()])
        });
        let rig = Rig::running(&reward("srv", &receiver.url, "schedule = ['100ms']"));
        rig.publish(votes(40));
        wait_until("every vote to end", || rig.count("delivered") + rig.count("exhausted") == 40);
        assert_eq!((rig.count("delivered"), receiver.count()), (40, 40), "{head}");
    }
}

#[test]
fn a_clear_status_counts_however_the_rest_is_framed() {
    let mut rig = Rig::new();
    let many_headers = "A: b\r\n".repeat(200);
    let huge_header = format!("A: {}\r\n", "b".repeat(1 << 20));
    for headers in [
        "Content-Length: 0\r\nContent-Length: 11\r\n",
        "Content-Length: eleven\r\n",
        "Content-Length: 99999999999999999999999\r\n",
        &many_headers,
        &huge_header,
    ] {
        let reply = format!("HTTP/1.1 200 OK\r\n{headers}\r\n{{\"ok\":true}}");
        let receiver = Receiver::new(move |_| Answer::Raw(reply.clone().into()));
        assert_eq!(try_url(&mut rig, &receiver.url, "")["status"], "delivered");
        if headers != huge_header {
            let referral = try_endpoint(&mut rig, &ingest(&receiver.url, ""), "ingest");
            assert_eq!(referral["status"], "delivered");
        }
    }
}

#[test]
fn a_listed_server_certificate_cannot_sign_for_another_host() {
    let mut rig = Rig::new();
    rig.delivery_table += "\nca_file = 'listed.pem'";
    for is_marked_as_ca in [false, true] {
        let owner = Authority::of_server("owner.example", is_marked_as_ca);
        rig.write("listed.pem", owner.pem() + &Authority::new().pem());
        let impostor = Receiver::tls(owner.issue("127.0.0.1", 2100).server_config(None));
        assert_fails_with(&try_url(&mut rig, &impostor.url, ""), "untrusted", "ca_file");
        assert_eq!(impostor.count(), 0);

        let report = rig.try_cli("check").1;
        assert!(report.contains("owner.example\" is trusted only as itself"), "{report}");
        assert!(report.contains("test-ca\" is a CA"), "{report}");
        rig.start();
        let warns = rig.daemon().output().contains("the ca_file of each endpoint");
        assert_eq!(warns, is_marked_as_ca);
        rig.kill();
    }
}

#[test]
fn an_endpoints_ca_file_serves_it_alone_also_while_its_connection_is_open() {
    let authority = Authority::of_server("ca.example", true);
    let receiver = Receiver::tls(authority.issue("127.0.0.1", 2100).server_config(None));
    let mut rig = Rig::new();
    rig.write("own.pem", authority.pem());
    let endpoints = reward("srv", &receiver.url, "ca_file = 'own.pem'")
        + &reward("other", &receiver.url, "schedule = []");
    rig.configure(&endpoints).start();
    rig.publish([vote("trusting")]);
    rig.wait_for(1, "delivered");
    rig.publish([vote_for("other", "not-trusting", "Al")]);
    rig.wait_for(1, "exhausted");
    assert_eq!(receiver.ids(), ["trusting"]);
}

#[test]
fn a_408_on_a_connection_that_was_kept_open_is_sent_again_at_once() {
    let receiver = Receiver::new(|request| match request.index {
        1 => Answer::Close(b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\r\n".into()),
        _ => Answer::Status(200),
    });
    let rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    for count in 1..=2 {
        rig.publish([vote(&count.to_string())]);
        rig.wait_for(count, "delivered");
    }
    assert_eq!(brief(&rig.attempts(), "attempt reason"), ["1 -", "1 interrupted", "1 -"]);
}
