//! Finding and following deliveries in the log.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::*;

#[test]
fn log_follows_from_before_the_first_start_and_across_a_restart() {
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    rig.configure(&reward("srv", &receiver.url, ""));
    let follower = Process::start(&mut rig.command("log -f --json"), rig.path("follow.out"));
    for id in ["first", "second"] {
        rig.start();
        rig.publish([vote(id)]);
        follower.wait_for_line(&format!(r#""event_id":"{id}""#));
        rig.finish();
    }
    assert_eq!(follower.output().matches("delivery_id").count(), 2);
}

#[test]
fn json_and_the_views_have_the_same_fields_and_values() {
    let receiver = Receiver::new(|_| Answer::Body(500, "no".into()));
    let mut rig = Rig::running(&reward("srv", &receiver.url, "secret_file = 'config.toml'"));
    rig.publish([vote("h"), "junk".into()]);
    rig.wait_for(1, "failed");
    rig.finish();
    // Reading needs no secret.
    rig.configure(&reward("srv", &receiver.url, "secret_file = 'absent'")).cli("status");

    let views = [
        (
            "delivery_log",
            rig.deliveries(),
            "id endpoint event event_id username status reason attempts status_code next_attempt_at created_at updated_at server_id protocol",
        ),
        (
            "attempt_log",
            rig.attempts(),
            "at delivery_id endpoint event event_id attempt status reason status_code duration_ms response error server_id protocol seq run username diagnosis",
        ),
    ];
    for (view, records, fields) in views {
        let database = rig.database();
        assert_eq!(
            database
                .prepare(&format!("SELECT * FROM {view}"))
                .unwrap()
                .column_names()
                .collect::<Vec<_>>()
                .join(" "),
            fields
        );
        let pairs: Vec<_> = fields.split(' ').map(|field| format!("'{field}', {field}")).collect();
        let rows: String = database
            .query_row(
                &format!("SELECT json_group_array(json_object({})) FROM {view}", pairs.join(", ")),
                [],
                |row| row.get(0),
            )
            .unwrap();
        assert_eq!(serde_json::from_str::<Vec<Value>>(&rows).unwrap(), records);
        assert_eq!(records.len(), 2);
    }
}

#[test]
fn a_closed_pipe_is_no_error() {
    let rig = Rig::running("");
    rig.publish(votes(600));
    rig.wait_for(600, "skipped");
    let mut log = rig
        .command("log -n 0 --json")
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    BufReader::new(log.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let output = log.wait_with_output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}

#[test]
fn a_player_is_found_in_any_case_and_show_says_what_to_try() {
    let slow_clock = httpdate::fmt_http_date(
        std::time::SystemTime::now() - std::time::Duration::from_secs(4000),
    );
    let picky = Receiver::checking("other");
    let late = Receiver::new(move |_| Answer::with_header(401, &format!("Date: {slow_clock}")));
    let rig = Rig::running(
        &(reward("srv", &picky.url, "schedule = []") + &reward("late", &late.url, "schedule = []")),
    );
    rig.publish([vote_for("srv", "a", "Zoë"), vote_for("late", "b", "Al")]);
    rig.wait_for(2, "exhausted");

    for spelling in ["Zoë", "zoë", "ZOË"] {
        assert_eq!(brief(&rig.json(&format!("log --user {spelling}")), "event_id"), ["a"]);
    }
    let shown = rig.cli("show a");
    assert!(
        shown.contains("Check the secret")
            && shown.contains("raw body")
            && shown.contains("hookhop replay"),
        "{shown}"
    );
    let advice = rig.json("show b")[0]["advice"][0].to_string();
    assert!(advice.contains("Set the clock") && advice.contains("s behind ours"), "{advice}");
}

#[test]
fn filters_find_the_same_rows_in_summarised_blocks() {
    let good = Receiver::always(200);
    let bad = Receiver::always(500);
    let rig =
        Rig::running(&(reward("good", &good.url, "") + &reward("bad", &bad.url, "schedule = []")));
    let cast = |number: usize| {
        vote_for(
            if number % 700 == 5 { "bad" } else { "good" },
            &format!("v{number}"),
            &format!("Player{}", number % 1000),
        )
    };
    rig.publish([vote_for("good", "nameless", "")].into_iter().chain((0..2100).map(cast)));
    rig.wait_for(2097, "delivered");
    wait_until("the summaries", || {
        rig.database().query_row("SELECT count(*) FROM summaries", [], |row| row.get(0)) == Ok(4)
    });
    rig.publish([vote_for("good", "nameless", "Latecomer")]);
    rig.wait_for(2098, "delivered");

    let cases = [
        ("--user PLAYER42", "v1042 v2042 v42"),
        ("--endpoint bad", "v1405 v5 v705"),
        ("--endpoint bad --status exhausted,skipped --user player705", "v705"),
        ("--event heart.* --user player999 --since 1h", "v1999 v999"),
        ("--endpoint bad --status delivered", ""),
        ("--event other", ""),
        ("--until 1h", ""),
        ("--since 2999-01-01", ""),
    ];
    for (filters, expected) in cases {
        for command in ["log", "deliveries"] {
            assert_eq!(
                sorted(brief(&rig.json(&format!("{command} {filters}")), "event_id")).join(" "),
                expected,
                "{command} {filters}"
            );
        }
    }
    assert_eq!(brief(&rig.json("log --user latecomer"), "status"), ["exhausted", "delivered"]);
    assert_eq!(brief(&rig.json("show v77"), "username"), ["Player77"]);
    assert_eq!(
        [rig.json("log").len(), rig.json("deliveries -n 1500").len(), rig.attempts().len()],
        [50, 1500, 2102]
    );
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
