//! What hookhop says of receivers that are set up wrongly, and which of them it reaches anyway.

use std::io::{Read, Write};
use std::process::Stdio;

use crate::support::pki::Identity;
use crate::support::*;

fn test(rig: &mut Rig, url: &str, more: &str) -> Value {
    let (_, output) = rig.configure(&reward("srv", url, more)).try_cli("test srv --json");
    serde_json::from_str(&output).unwrap_or_else(|_| panic!("{output}"))
}

fn answering(status: u16, headers: &str, body: &[u8]) -> Receiver {
    let head =
        format!("HTTP/1.1 {status} X\r\n{headers}\r\nContent-Length: {}\r\n\r\n", body.len());
    let reply = [head.as_bytes(), body].concat();
    Receiver::new(move |_| Answer::Raw(reply.clone()))
}

/// The code, or `delivered` if there is none.
fn outcome(history: &Value) -> &str {
    history["diagnosis"]["code"].as_str().unwrap_or(history["status"].as_str().unwrap())
}

#[test]
fn a_reply_gets_its_code_and_advice_that_names_the_difference() {
    let mut rig = Rig::new();
    let free_host = "<html><script>document.cookie='__test=1';location.href='/hook?i=1'</script>";
    for (status, header, body, code, words) in [
        (403, "cf-mitigated: challenge", "", "bot_challenge", "Exempt the callback's path"),
        (200, "Content-Type: text/html", free_host, "script_not_run", "lets programs in"),
        (302, "Location: /login", "", "redirect_to_login", "Do not use the login page"),
        (307, "Location: /once/1", "", "redirect_temporary", "may work only once"),
        (301, "Location: /hook/", "", "redirect_slash", "/hook/"),
        (401, "WWW-Authenticate: Basic realm=x", "", "login_required", "user name"),
        (401, "X: y", r#"{"error":"signature rejected: stale"}"#, "clock_skew", "Set the clock"),
        (418, "X: y", "", "unexpected_status", "418"),
    ] {
        let receiver = answering(status, header, body.as_bytes());
        let history = test(&mut rig, &format!("{}/hook", receiver.url), "");
        assert_eq!((outcome(&history), history["status"] == "delivered"), (code, false));
        let shown = rig.cli(&format!("show {}", history["id"].as_str().unwrap()));
        assert!(
            shown.contains(words) && shown.contains(&format!("{}/hook", receiver.url)),
            "{shown}"
        );
    }
}

#[test]
fn a_reply_is_stored_and_judged_in_the_charset_that_it_states() {
    let mut rig = Rig::new();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    gzip.write_all("é".as_bytes()).unwrap();
    for (header, body, text) in [
        ("Content-Type: text/plain; charset=ISO-8859-1", &b"refus\xe9"[..], "refusé"),
        ("Content-Type: text/html;charset=\"Shift_JIS\"", b"\x8e\xb8\x94\x73", "失敗"),
        ("Content-Type: text/html", b"\x93no\x94", "\u{fffd}no\u{fffd}"),
        ("Content-Type: text/html; charset=latin1", b"\xef\xbb\xbf\xc3\xa9", "é"),
        ("Content-Encoding: gzip", &gzip.finish().unwrap(), "é"),
    ] {
        let history = test(&mut rig, &answering(500, header, body).url, "");
        let stored = history["history"][0]["response"].as_str().unwrap();
        assert!(
            stored.ends_with(text) && stored.matches('\u{fffd}').eq(text.matches('\u{fffd}')),
            "{header}: {stored}"
        );
    }
    let latin1 = "Content-Type: application/json; charset=latin1";
    let receiver = answering(200, latin1, b"{\"ok\":true,\"note\":\"re\xe7u\"}");
    rig.configure(&ingest(&receiver.url, "")).cli("test ingest");
}

#[test]
fn host_is_the_first_header() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let reading = std::thread::spawn(move || {
        let mut start = [0; 23];
        listener.accept().unwrap().0.read_exact(&mut start).unwrap();
        start
    });
    test(&mut Rig::new(), &url, "headers = { A = 'b' }");
    assert_eq!(&reading.join().unwrap(), b"POST / HTTP/1.1\r\nHost: ");
}

#[test]
fn the_wrong_scheme_for_a_port_and_a_name_that_tls_cannot_carry_are_named() {
    let mut rig = Rig::new();
    let identity = Identity::self_signed("localhost", false, 2100);
    let tls = Receiver::tls(identity.server_config(None));
    assert_eq!(outcome(&test(&mut rig, &tls.url.replace("https", "http"), "")), "port_is_tls");

    rig.write("both.pem", identity.pem());
    let [plain, secure] = [free_port(), free_port()];
    let server = format!(
        "access_log off; server {{ listen 127.0.0.1:{plain}; listen 127.0.0.1:{secure} ssl;
        ssl_certificate both.pem; ssl_certificate_key both.pem; return 200; }}"
    );
    let _nginx = nginx::start(&rig, &server);
    for (url, code) in [
        (format!("https://127.0.0.1:{plain}"), "port_is_plain_http"),
        (format!("http://127.0.0.1:{secure}"), "port_is_tls"),
        (format!("https://dash-.localhost:{secure}"), "tls_name"),
    ] {
        assert_eq!(outcome(&test(&mut rig, &url, "")), code, "{url}");
    }
}

/// Writes `NAME.pem` and `NAME.key`. With no extensions the certificate is of version 1.
fn certificate(rig: &Rig, name: &str, key: &str, extensions: &str, signer: &str) {
    rig.write("extensions", extensions);
    let with = if extensions.is_empty() { "" } else { "-extfile extensions" };
    for arguments in [
        format!(
            "req -new -newkey {key} -nodes -subj /CN={} -keyout {name}.key -out request",
            if name == "ca" { "ca" } else { "localhost" }
        ),
        format!("x509 -req -in request -days 9 {with} {signer} -out {name}.pem"),
    ] {
        run(command("openssl").current_dir(rig.path("")).args(arguments.split_whitespace()));
    }
}

/// OpenSSL's own server, which answers a GET with a page of its own.
fn openssl_server(rig: &Rig, name: &str, options: &str) -> (Process, String) {
    let port = free_port();
    let arguments =
        format!("s_server -accept 127.0.0.1:{port} -cert {name}.pem -key {name}.key {options}");
    let mut server = command("openssl");
    server.current_dir(rig.path("")).args(arguments.split_whitespace()).stdin(Stdio::piped());
    let server = Process::start(&mut server, rig.path("server.out"));
    server.wait_for_line("ACCEPT");
    (server, format!("https://localhost:{port}/"))
}

/// `typed` goes to the server's standard input once the request is there.
fn test_against(rig: &mut Rig, name: &str, options: &str, trusted: &str, typed: &str) -> Value {
    let (mut server, url) = openssl_server(rig, name, options);
    let mut keyboard = server.child.stdin.take().unwrap();
    let mut sender = rig.configure(&reward("srv", &url, trusted)).command("test srv --json");
    let mut sender = Process::start(&mut sender, rig.path("test.out"));
    wait_until("a request or a failure", || {
        server.output().contains("POST /") || sender.child.try_wait().unwrap().is_some()
    });
    let _ = keyboard.write_all(typed.as_bytes());
    sender.exit_code();
    serde_json::from_str(&sender.output()).unwrap()
}

#[test]
fn old_and_odd_tls_servers_are_reached_where_that_is_safe_and_else_named() {
    const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
    const NAMED: &str = "subjectAltName=DNS:localhost";
    const UNNAMED: &str = "basicConstraints=CA:FALSE";
    const BY_CA: &str = "-CA ca.pem -CAkey ca.key";
    let mut rig = Rig::new();
    certificate(&rig, "ca", P256, "basicConstraints=CA:TRUE", "-key ca.key");
    certificate(&rig, "good", P256, NAMED, BY_CA);
    certificate(&rig, "common", P256, UNNAMED, BY_CA);
    certificate(&rig, "self", P256, UNNAMED, "-key self.key");
    certificate(&rig, "v1", "rsa:2048", "", BY_CA);
    certificate(&rig, "p521", "ec -pkeyopt ec_paramgen_curve:P-521", NAMED, BY_CA);
    certificate(&rig, "weak", "rsa:1024", NAMED, BY_CA);
    rig.delivery_table += "\nca_file = 'ca.pem'";
    let ok = "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n";
    for (name, options, trusted, expected) in [
        ("good", "", "", "delivered"),
        ("common", "", "", "certificate_common_name_only"),
        ("common", "", "ca_file = 'ca.pem'", "delivered"),
        ("self", "", "", "certificate_untrusted"),
        ("self", "", "ca_file = 'self.pem'", "delivered"),
        ("v1", "", "", "certificate_v1"),
        ("v1", "", "ca_file = 'v1.pem'", "delivered"),
        ("v1", "-tls1_2", "ca_file = 'v1.pem'", "delivered"),
        ("p521", "", "", "delivered"),
        ("weak", "-cipher DEFAULT:@SECLEVEL=0", "", "certificate_weak_key"),
        ("good", "-tls1_2 -cipher ECDHE-ECDSA-AES128-SHA", "", "tls_no_common_cipher"),
        ("good", "-tls1 -cipher DEFAULT:@SECLEVEL=0", "", "tls_old_version"),
        ("good", "-Verify 1", "", "tls_client_certificate"),
        ("good", "-tls1_2 -Verify 1", "", "tls_client_certificate"),
    ] {
        let history = test_against(&mut rig, name, options, trusted, ok);
        assert_eq!(outcome(&history), expected, "{name} {options} {trusted}: {history}");
    }
    // That key makes the server renegotiate, and ask for a certificate.
    assert_eq!(outcome(&test_against(&mut rig, "good", "-tls1_2", "", "R\n")), "tls_renegotiation");
}

#[test]
fn a_silent_first_address_leaves_time_for_the_second() {
    let receiver = Receiver::always(200);
    let port = receiver.address.port();
    // A listener whose queue is full drops new connections without a word.
    let silent = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    let address = std::net::SocketAddr::from(([127, 0, 0, 2], port));
    silent.bind(&address.into()).and_then(|()| silent.listen(0)).unwrap();
    let _fills_the_queue = std::net::TcpStream::connect(address).unwrap();

    let mut rig = Rig::new();
    rig.write("hosts", "127.0.0.2 two.test\n127.0.0.1 two.test\n");
    rig.configure(&reward("srv", &format!("http://two.test:{port}/"), "timeout = '3s'"));
    let hosts = [("LD_PRELOAD", "libnss_wrapper.so"), ("NSS_WRAPPER_HOSTS", "hosts")];
    let history: Value =
        serde_json::from_str(&run(rig.command("test srv --json").envs(hosts))).unwrap();
    assert!(
        history["history"][0]["duration_ms"].as_u64() > Some(200),
        "the silent one was not tried"
    );
    assert_eq!(receiver.count(), 1);
}

#[test]
fn proxy_resolves_leaves_names_to_the_proxy_and_still_guards_addresses() {
    let proxy = Receiver::always(200);
    let mut rig = Rig::new();
    rig.delivery_table = format!("proxy = '{}'", proxy.url);
    let url = format!("http://{}.invalid/hook", "x".repeat(64));
    let error = test(&mut rig, &url, "")["history"][0]["error"].to_string();
    assert!(error.contains("delivery.proxy_resolves"), "{error}");

    rig.delivery_table += "\nproxy_resolves = true";
    assert_eq!(outcome(&test(&mut rig, &url, "")), "delivered");
    assert_eq!(outcome(&test(&mut rig, &proxy.url, "")), "unsafe_address");
    assert_eq!(proxy.requests().iter().map(|it| &it.target).collect::<Vec<_>>(), [&url]);
}

#[test]
fn a_secret_with_a_stray_space_is_used_as_it_is_with_a_warning() {
    let receiver = Receiver::always(401);
    let mut rig = Rig::new();
    assert_eq!(outcome(&test(&mut rig, &receiver.url, "secret = 'pasted '")), "secret_has_space");
    assert!(receiver.requests()[0].is_signed_with("pasted "));
    assert!(rig.try_cli("check").1.contains("ends with a space"));
}

#[test]
fn a_vote_with_no_player_is_not_advised_to_be_replayed() {
    let rig = Rig::running(&reward("srv", "http://127.0.0.1:1/", ""));
    rig.publish([vote_for("srv", "h", " ")]);
    rig.wait_for(1, "exhausted");
    let shown = rig.cli("show h");
    assert!(shown.contains("Publish it again") && !shown.contains("hookhop replay"), "{shown}");
}
