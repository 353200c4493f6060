//! The address guard.

use crate::support::*;

const SPELLINGS: [&str; 11] = [
    "127.0.0.1",
    "localhost",
    "LOCALHOST.",
    "a.localhost",
    "127.1",
    "2130706433",
    "0x7f000001",
    "0177.0.0.1",
    "[::ffff:127.0.0.1]",
    "[::ffff:7f00:1]",
    "１２７.0.0.1",
];

#[test]
fn every_spelling_of_loopback_is_refused_until_it_is_allowed() {
    let receiver = Receiver::always(200);
    let proxy = Receiver::always(200);
    let to = |(index, host): (usize, &str)| {
        reward(
            &format!("s{index}"),
            &format!("http://{host}:{}/", receiver.address.port()),
            "schedule = []",
        )
    };
    let endpoints: String = SPELLINGS.into_iter().enumerate().map(to).collect();
    let mut rig = Rig::new();
    rig.delivery_table.clear();
    let mut daemon = rig.configure(&endpoints).command("run");
    rig.launch(daemon.envs(
        ["http_proxy", "HTTP_PROXY", "https_proxy", "ALL_PROXY"].map(|name| (name, &proxy.url)),
    ));
    rig.publish((0..SPELLINGS.len()).map(|index| vote_for(&format!("s{index}"), "h", "Al")));
    rig.wait_for(SPELLINGS.len(), "skipped");

    for attempt in rig.attempts() {
        assert!(
            attempt["reason"] == "unsafe_url"
                && attempt["error"].as_str().unwrap().contains("allow_networks"),
            "{attempt}"
        );
    }
    assert!(rig.json("show h")[0]["advice"][0].as_str().unwrap().contains("allow_networks"));
    assert_eq!(receiver.connections(), 0);

    rig.delivery_table = "allow_networks = ['127.0.0.0/8']".into();
    rig.configure(&endpoints).reload();
    rig.cli("replay --status skipped --yes");
    rig.wait_for(SPELLINGS.len(), "delivered");
    assert_eq!((receiver.count(), proxy.connections()), (SPELLINGS.len(), 0));
}

#[test]
fn a_retry_and_a_backlog_outlast_a_slip_in_allow_networks() {
    let receiver =
        Receiver::new(
            |request| if request.index == 0 { Answer::Hold(500) } else { Answer::Status(200) },
        );
    let endpoints = reward("srv", &receiver.url, "schedule = ['100ms']\ntimeout = '60s'")
        + &reward("paused", &receiver.url, "");
    let mut rig = Rig::running(&endpoints);
    rig.cli("pause paused");
    rig.publish((0..20).map(|id| vote_for("paused", &id.to_string(), "Al")).chain([vote("h")]));
    receiver.wait_for(1);
    rig.wait_for(20, "pending");
    let allowed = std::mem::take(&mut rig.delivery_table);
    rig.configure(&endpoints).reload();
    receiver.release();
    rig.cli("resume paused");
    for name in ["srv", "paused"] {
        wait_until("a refusal", || {
            rig.cli(&format!("log --endpoint {name} --json")).contains("allow_networks")
        });
    }
    let slipped_at = std::time::Instant::now();
    wait_until("several more refusals", || slipped_at.elapsed().as_secs() >= 2);
    assert_eq!([receiver.count(), rig.count("skipped"), rig.count("exhausted")], [1, 0, 0]);

    rig.delivery_table = allowed;
    rig.configure(&endpoints).reload();
    rig.wait_for(21, "delivered");
    assert_eq!(receiver.count(), 22);
}

#[test]
fn a_configured_proxy_carries_requests_and_the_guard_still_judges_the_target() {
    let proxy = Receiver::always(200);
    let target = Receiver::always(500);
    let mut rig = Rig::new();
    let proxy_line = format!("proxy = 'http://me:pw@localhost:{}'", proxy.address.port());
    rig.delivery_table = proxy_line.clone();
    let endpoints = reward("srv", &format!("{}/vote", target.url), "")
        + &reward("named", &format!("http://localhost:{}/", target.address.port()), "");
    rig.configure(&endpoints);
    for name in ["srv", "named"] {
        assert!(rig.try_cli(&format!("test {name}")).1.contains("unsafe_url"));
    }
    assert_eq!(proxy.connections(), 0);

    rig.delivery_table = format!("{proxy_line}\nallow_networks = ['127.0.0.1']");
    rig.configure(&endpoints).cli("test srv");
    let request = proxy.requests().remove(0);
    assert_eq!(
        (request.target, request.headers["proxy-authorization"].as_str()),
        (format!("{}/vote", target.url), "Basic bWU6cHc=")
    );
    assert_eq!(target.connections(), 0);
}

#[test]
fn a_url_whose_password_would_be_misread_is_unusable() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::new();
    let port = receiver.address.port();
    for login in [format!("localhost:{port}#ss"), "owner:50%ffoff".into()] {
        rig.configure(&reward("srv", &format!("http://{login}@{}/", receiver.address), ""));
        assert!(rig.try_cli("check").1.contains("%23"), "{login}");
        assert_eq!((rig.try_cli("test srv").0, receiver.connections()), (1, 0));
    }
}
