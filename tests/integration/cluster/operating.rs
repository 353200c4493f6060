//! What an operator and a site see of a cluster, and what they can change where.

use crate::support::browser::Browser;
use crate::support::client::{call, fetch};
use crate::support::cluster::Pair;
use crate::support::portal::{all_rights, link, portal};
use crate::support::postgres::Postgres;
use crate::support::*;

const CHANGES: [&str; 8] = [
    "pause made",
    "resume made",
    "test made",
    "replay v0",
    "endpoint set made timeout=5s",
    "endpoint rotate made",
    "endpoint link made",
    "endpoint link made --revoke",
];

fn with_a_delivery(receiver: &Receiver) -> Pair {
    let pair = Pair::running("");
    pair.a.put_reward("made", &receiver.url, json!({}));
    pair.a.publish([vote_for("made", "v0", "Al")]);
    pair.b.wait_for(1, "delivered");
    pair
}

#[test]
fn a_standby_serves_reads_and_names_the_leader_for_a_change() {
    let receiver = Receiver::always(200);
    let Pair { a, b, .. } = &with_a_delivery(&receiver);
    let token = link(a, "made", all_rights());
    wait_until("the link", || portal(b, &token, "GET", "deliveries", Value::Null).0 == 200);
    assert_eq!(b.api("GET", "endpoints/made", Value::Null).0, 200);
    assert_eq!(b.api("POST", "reload", Value::Null).0, 200);
    let refusals = [
        b.api("POST", "endpoints/made/pause", Value::Null),
        b.api("DELETE", "endpoints/made", Value::Null),
        b.api("PUT", "endpoints/new", json!({})),
        portal(b, &token, "POST", "rotate", Value::Null),
    ];
    for (status, reply) in refusals {
        assert_eq!((status, &reply["error"]), (503, &json!("b is a standby, and the leader is a")));
    }
    let ready = |rig: &Rig| fetch("GET", &format!("{}readyz", rig.admin()), &[], None);
    assert_eq!(ready(a), (200, "ready\n".into()));
    assert_eq!(ready(b), (503, "b is a standby, and the leader is a\n".into()));
}

#[test]
fn a_command_changes_nothing_but_on_the_leader() {
    let receiver = Receiver::always(200);
    let mut pair = with_a_delivery(&receiver);
    for daemon_is_up in [true, false] {
        for command in CHANGES {
            let (code, output) = pair.b.try_cli(command);
            assert!(
                code == 1 && output.contains("and the leader is a"),
                "{daemon_is_up} {command}: {output}"
            );
        }
        pair.b.kill();
    }
    let by_hand = pair.b.database().execute("DELETE FROM attempts", []);
    assert!(by_hand.unwrap_err().to_string().contains("is not the leader"));
    pair.wait_until_equal();
    assert_eq!(receiver.count(), 1);

    let position =
        || pair.database.query("SELECT log_position + registry_position FROM hookhop_clusters");
    for command in CHANGES {
        let before = position();
        pair.a.cli(command);
        assert_ne!(position(), before, "{command} has returned before its change was copied");
    }
}

#[test]
fn status_the_page_and_the_metrics_show_the_cluster() {
    let Pair { a, b, .. } = &Pair::running("");
    wait_until("the standby", || {
        a.status()["standbys"] == json!([{"name": "b", "lag_seconds": 0.0}])
    });
    let shown = |rig: &Rig| brief(&rig.json("status"), "role leader").remove(0);
    assert_eq!([shown(a), shown(b)], ["leader a", "standby a"]);
    assert!(b.cli("status").starts_with("The daemon is a standby, and is ready to take over."));
    assert!(a.cli("status").contains("Cluster     a leads\n            b is a standby, "));
    let gauges = ["hookhop_leader", "hookhop_cluster_up", "hookhop_standbys", "hookhop_broker_up"];
    assert_eq!(gauges.map(|name| a.metric(&format!("{name} "))), [1.0, 1.0, 1.0, 1.0]);
    assert_eq!(gauges.map(|name| b.metric(&format!("{name} "))), [0.0, 1.0, 1.0, 1.0]);
    assert!(a.metric(r#"hookhop_standby_lag_seconds{standby="b"}"#) < 60.0);

    let metrics = client::get(&format!("{}metrics", a.admin()));
    a.write("metrics", &metrics);
    run(command("promtool")
        .args(["check", "metrics"])
        .stdin(std::fs::File::open(a.path("metrics")).unwrap()));
    let rules = std::fs::read_to_string(format!("{ROOT}/prometheus/alerts.yml")).unwrap();
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("hookhop_")) {
        assert!(metrics.contains(&format!("\n{name}")), "the rules use {name}");
    }

    let browser = Browser::signed_in(b, "");
    browser.wait_for("#health", &["Standby"]);
    browser.wait_for("#cluster .chip span", &["0 s behind", "a", "b", "leader", "standby"]);
    browser.wait_for_words("#cluster", "This machine is a standby, so make changes on the leader.");
}

#[test]
fn the_alert_rules_fire_for_a_cluster_that_lacks_something() {
    run(command("promtool").args(["test", "rules", &format!("{ROOT}/tests/alerts.yml")]));
}

#[test]
fn systemd_is_told_the_role() {
    let mut pair = Pair::running("");
    pair.b.kill();
    let socket = std::os::unix::net::UnixDatagram::bind(pair.b.path("notify")).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let mut daemon = pair.b.command("run");
    pair.b.launch(daemon.env("NOTIFY_SOCKET", pair.b.path("notify")));
    let wait_for_status = |words: &str| {
        wait_until(words, || {
            let mut bytes = [0; 1024];
            let count = socket.recv(&mut bytes).unwrap();
            String::from_utf8_lossy(&bytes[..count])
                .contains(&format!("WATCHDOG=1\nSTATUS={words}"))
        });
    };
    wait_for_status("Standby. Ready to take over. a leads; b is a standby");
    pair.a.kill();
    wait_for_status("Leader. Delivering to 0 endpoints; open requests: 0. b leads; no standby");
}

#[test]
fn status_warns_while_the_config_files_differ() {
    let [one, other] = ["'1s'", "'2s'"]
        .map(|gap| reward("srv", "http://127.0.0.1:9", &format!("schedule = [{gap}]")));
    let mut pair = Pair::running(&one);
    let warnings = |rig: &Rig| rig.status()["warnings"].to_string();
    assert!(!warnings(&pair.a).contains("config files"));
    pair.b.source_table = "root = '/payload'".into();
    pair.b.join("b", &pair.database.url, &other).reload();
    for what in ["endpoints", "sources"] {
        wait_until(what, || warnings(&pair.a).contains(&format!("a and b have different {what}")));
    }
    pair.b.source_table.clear();
    pair.b.join("b", &pair.database.url, &one).reload();
    wait_until("no warning", || !warnings(&pair.a).contains("config files"));
}

/// Returns the addresses for the site and for owners.
fn documented_nginx(pair: &Pair) -> (Process, [String; 2]) {
    let page = std::fs::read_to_string(format!("{ROOT}/docs/cluster.md")).unwrap();
    let mut config =
        page.split("```nginx\n").nth(1).unwrap().split("```").next().unwrap().to_owned();
    let address = |url: String| url.trim_start_matches("http://").trim_end_matches('/').to_owned();
    let [site, owners] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    // The standby comes first, so that nginx has to pass it over.
    for (documented, real) in [
        ("10.0.0.1:9464", address(pair.b.admin())),
        ("10.0.0.2:9464", address(pair.a.admin())),
        ("10.0.0.1:9465", address(pair.b.portal())),
        ("10.0.0.2:9465", address(pair.a.portal())),
        ("127.0.0.1:8464", site.clone()),
        ("127.0.0.1:8465", owners.clone()),
    ] {
        assert!(config.contains(documented), "{documented}");
        config = config.replace(documented, &real);
    }
    (nginx::start(&pair.a, &format!("access_log off; {config}")), [site, owners])
}

#[test]
fn a_slow_test_or_a_503_makes_nginx_refuse_nobody() {
    let receiver = Receiver::new(|_| Answer::Hold(200));
    let pair = Pair::running(&reward("srv", &receiver.url, "timeout = '60s'"));
    let (_nginx, [site, _]) = documented_nginx(&pair);
    let status_of =
        |method, path: &str| call(method, &format!("http://{site}/{path}"), TOKEN, Value::Null).0;
    assert_eq!(status_of("POST", "api/endpoints/srv/test"), 200);
    pair.database
        .query("ALTER TABLE hookhop_clusters ADD CONSTRAINT broken CHECK (false) NOT VALID");
    wait_until("the fault", || pair.a.status()["ready"] == false);
    assert_eq!([status_of("GET", "readyz"), status_of("GET", "api/status")], [503, 200]);
}

#[test]
fn the_documented_nginx_config_finds_the_leader() {
    let mut pair = Pair::running("");
    let (_nginx, [site, owners]) = documented_nginx(&pair);
    let api =
        |method, path: &str, body| call(method, &format!("http://{site}/api/{path}"), TOKEN, body);
    for (leader, name) in [("a", "first"), ("b", "second")] {
        let settings = json!({"protocol": "bluvo", "url": "http://127.0.0.1:9"});
        assert_eq!(api("PUT", &format!("endpoints/{name}"), settings).0, 201);
        let link = api("POST", &format!("endpoints/{name}/links"), json!({})).1;
        for _ in 0..4 {
            assert_eq!(
                brief(&[api("GET", "status", Value::Null).1], "role leader"),
                [format!("leader {leader}")]
            );
            let token = link["token"].as_str().unwrap();
            assert_eq!(
                call("GET", &format!("http://{owners}/api/endpoint"), token, Value::Null).0,
                200
            );
        }
        pair.a.destroy();
        pair.b.wait_until_leading();
    }
}

#[test]
fn a_standbys_name_stays_text_in_the_metrics() {
    let database = Postgres::shared().new_database();
    let mut a = Rig::new();
    let mut b = a.twin();
    a.join("a", &database.url, "").start();
    b.join(r#"the "b" one"#, &database.url, "").start_as_standby();
    wait_until("the leader to see its standby", || a.metric("hookhop_standbys") == 1.0);
    assert!(a.metric(r#"hookhop_standby_lag_seconds{standby="the \"b\" one"}"#) < 60.0);
}
