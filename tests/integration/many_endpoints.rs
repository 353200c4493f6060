//! An operator's commands with thousands of endpoints.

use crate::support::*;

fn crowd(url: &str) -> String {
    (0..2000).map(|number| reward(&format!("s{number}"), url, "schedule = []")).collect()
}

#[test]
fn reload_waits_for_the_change_and_a_broken_or_empty_file_is_loud() {
    let mut rig = Rig::new();
    assert_eq!(rig.configure(ADMIN).try_cli("reload").0, 1);
    rig.start();
    for _ in 0..3 {
        let receiver = Receiver::always(200);
        rig.write("all.inc", crowd(&receiver.url));
        rig.cli("reload");
        rig.api("POST", "endpoints/s7/test", Value::Null);
        assert_eq!(receiver.count(), 1);
    }
    for (file, text) in
        [("bad.inc", "nonsense"), ("config.toml", "[audit]\npath = 'hookhop.db'\nnonsense")]
    {
        rig.write(file, text);
        let (code, output) = rig.try_cli("reload");
        assert!(code == 78 && output.contains(file), "{output}");
        assert!(
            rig.cli("status").contains(file)
                && rig.api("GET", "status", Value::Null).1["config_error"].is_string()
        );
        assert_eq!(
            (rig.metric("hookhop_config_ok"), rig.api("POST", "reload", Value::Null).0),
            (0.0, 422)
        );
        rig.write("bad.inc", "");
        rig.configure(ADMIN).cli("reload");
        assert_eq!(rig.metric("hookhop_config_ok"), 1.0);
    }
    rig.write("all.inc", "");
    assert!(
        rig.try_cli("reload").1.contains("removed 2000 of 2000")
            && rig.cli("status").contains("removed 2000")
    );
}

#[test]
fn status_and_check_fit_one_screen_with_the_worst_first() {
    let receiver = Receiver::new(|request| {
        Answer::Status(if request.id().starts_with('a') { 401 } else { 404 })
    });
    let twin = endpoint("twin", "mmolove-reward-get", &receiver.url, "server_id = 's1999'");
    let mut rig = Rig::running(&(crowd(&receiver.url) + &twin));
    rig.publish((0..44).map(|number| {
        vote_for(&format!("s{number}"), if number < 41 { "a" } else { "b" }, "Mira")
    }));
    rig.wait_for(44, "exhausted");
    rig.stop();

    let status = rig.cli("status");
    assert!(
        status.lines().count() < 24 && status.starts_with("The daemon is not running"),
        "{status}"
    );
    assert!(
        status.find("41 endpoints: wrong secret").unwrap()
            < status.find("3 endpoints: path not found").unwrap()
    );
    assert!(rig.cli("status --all").lines().count() > 2001);
    assert_eq!(rig.json("status")[0]["endpoints"].as_array().unwrap().len(), 2001);
    rig.start();
    assert_eq!(rig.cli("status").split_once('\n').unwrap().1, status.split_once('\n').unwrap().1);

    let check = rig.on_terminal("check", "");
    assert!(
        check.lines().count() < 24 && check.lines().last().unwrap().contains("s1999 and twin"),
        "{check}"
    );
    assert!(rig.cli("check").lines().count() > 20_000);
    assert_eq!(rig.try_cli("check --quiet").1.lines().count(), 1);
}

#[test]
fn the_log_fits_a_terminal_and_says_when_nothing_matches() {
    let receiver = Receiver::always(401);
    let rig = Rig::running(&reward(
        "dragon-keep",
        &format!("{}/vote/T0ken-123", receiver.url),
        "schedule = []",
    ));
    rig.publish([
        vote_for("dragon-keep", "h", &"名前".repeat(30)),
        vote_for("dragon-keep", "i", "Mirabel"),
    ]);
    rig.wait_for(2, "exhausted");
    for command in ["log", "deliveries"] {
        let shown = rig.on_terminal(command, "");
        assert!(
            shown.starts_with("TIME")
                && shown.lines().all(|line| console::measure_text_width(line) <= 80),
            "{shown}"
        );
        let short_id = shown.lines().nth(1).unwrap().split_whitespace().nth(1).unwrap();
        let url = rig.json(&format!("show {short_id}"))[0]["url"].clone();
        assert_eq!(url, format!("{}/vote/***", receiver.url));
    }
    assert!(!rig.cli("log").contains("TIME") && rig.cli("log --user mirabell").is_empty());
    assert!(rig.try_cli("log --user mirabell").1.contains("did you mean --user \"Mirabel\""));
    assert!(rig.cli("show --user mirabel").contains("Check the secret"));
}

#[test]
fn the_new_filters_find_the_same_rows_in_summarised_blocks() {
    let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let endpoints = reward("srv", &receiver.url, "")
        + &reward("new", &receiver.url, "verified = false")
        + &ingest(&receiver.url, "");
    let rig = Rig::running(&(endpoints + ADMIN));
    rig.publish([
        vote_for("srv", "accent", "xZoe\u{308}_99"),
        vote_for("srv", "plain", "Zoe\u{308}"),
        vote_for("new", "unverified", "Ida"),
        vote_for("gone", "unrouted", "Tam"),
        referral("registered", "tok"),
    ]);
    rig.wait_for(3, "delivered");
    for summarised in [false, true] {
        for (name, value, ids) in [
            ("user", "ZOË", "plain"),
            ("search", "zoe", "accent plain"),
            ("server_id", "gone", "unrouted"),
            ("server_id", "new", "unverified"),
            ("token", "tok", "registered-tok"),
            ("reason", "not_verified", "unverified"),
        ] {
            let flag = format!("--{} {value}", name.replace('_', "-"));
            let of_api =
                rig.api("GET", &format!("deliveries?{name}={value}"), Value::Null).1["deliveries"]
                    .as_array()
                    .unwrap()
                    .clone();
            for rows in
                [rig.json(&format!("log {flag}")), rig.json(&format!("deliveries {flag}")), of_api]
            {
                assert_eq!(
                    sorted(brief(&rows, "event_id")).join(" "),
                    ids,
                    "{flag}, summarised: {summarised}"
                );
            }
        }
        rig.publish((0..1100).map(|number| vote_for("srv", &format!("v{number}"), "Filler")));
        wait_until("the summaries", || {
            rig.database()
                .query_row("SELECT count(*) = 2 FROM summaries", [], |row| row.get(0))
                .unwrap()
        });
    }
    assert!(receiver.requests().iter().any(|request| request.body.contains("\"Zoe\u{308}\"")));
}

#[test]
fn a_replay_of_a_delivered_vote_says_so_and_asks_on_a_terminal() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish([vote("h")]);
    rig.wait_for(1, "delivered");
    assert!(rig.on_terminal("replay h", "n\n").contains("nothing was replayed"));
    assert_eq!(rig.json("show h")[0]["run"], 1);
    let (code, output) = rig.try_cli("replay h");
    assert!(code == 0 && output.contains("delivered already"), "{output}");
    receiver.wait_for(2);
}

#[test]
fn each_alert_rule_points_to_a_section_of_the_runbook() {
    let anchor = |heading: &str| {
        heading
            .to_lowercase()
            .replace(' ', "-")
            .replace(|c: char| !c.is_alphanumeric() && c != '-' && c != '_', "")
    };
    let sections: Vec<_> = include_str!("../../docs/runbook.md")
        .lines()
        .filter(|line| line.starts_with("##"))
        .map(|line| anchor(line.trim_start_matches(['#', ' '])))
        .collect();
    for rule in include_str!("../../prometheus/alerts.yml").split("- alert:").skip(1) {
        let section =
            rule.split_once("docs/runbook.md#").expect(rule).1.split(['\n', '"']).next().unwrap();
        assert!(sections.iter().any(|it| it == section), "{section}");
    }
}
