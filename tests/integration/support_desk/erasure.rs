//! Erasing and pruning, down to the bytes of the files.

use std::collections::BTreeSet;

use crate::support::cluster::Pair;
use crate::support::*;

/// Each of `words` that is in the log's files, in lower case. They must be of one length.
fn found_in_files(rig: &Rig, words: &[String]) -> BTreeSet<String> {
    let wanted: BTreeSet<_> = words.iter().map(|word| word.to_lowercase().into_bytes()).collect();
    let first = wanted.first().unwrap().clone();
    let mut found = BTreeSet::new();
    for name in ["hookhop.db-wal", "hookhop.db", "hookhop.db-shm"] {
        let bytes = std::fs::read(rig.path(name)).unwrap_or_default().to_ascii_lowercase();
        let hits =
            bytes.windows(first.len()).filter(|it| it[0] == first[0] && wanted.contains(*it));
        found.extend(hits.map(|word| String::from_utf8_lossy(word).into_owned()));
    }
    found
}

#[track_caller]
fn wait_until_gone(rig: &Rig, words: &[&str]) {
    for word in words {
        wait_until(&format!("{word} to be gone"), || {
            found_in_files(rig, &[word.to_string()]).is_empty()
        });
    }
}

fn echoing(status: u16) -> Receiver {
    Receiver::new(move |request| Answer::Body(status, request.body.clone()))
}

fn assert_intact(rig: &Rig) {
    let verdict =
        rig.database().query_row("PRAGMA integrity_check", [], |row| row.get::<_, String>(0));
    assert_eq!(verdict.unwrap(), "ok");
}

/// Marisol has a delivery in each state, and two messages with no endpoint. Marísol has one vote.
fn with_marisol(up: &Receiver, down: &Receiver) -> Rig {
    let mut rig = Rig::new();
    rig.source_table = EXTRA.into();
    let endpoints = [
        reward("up", &up.url, "send_extra = ['ip']"),
        reward("retry", &down.url, "schedule = ['1h']"),
        reward("gone", &down.url, "schedule = []"),
        reward("paused", &up.url, ""),
        claim_endpoint("claim", ""),
    ];
    rig.configure(&format!("{}{ADMIN}{FOR_OWNERS}", endpoints.concat())).start();
    rig.cli("pause paused");
    let servers = ["up", "retry", "gone", "paused", "claim", "nobody"];
    rig.publish(servers.map(|server| vote_with_extra(server, 77, "Marisol")));
    rig.publish([r#"{"who":"MARISOL","#.to_owned(), vote_with_extra("up", 12, "Marísol")]);
    for (count, status) in
        [(2, "delivered"), (1, "failed"), (1, "exhausted"), (2, "pending"), (2, "skipped")]
    {
        rig.wait_for(count, status);
    }
    rig
}

#[test]
fn an_export_has_exactly_this_player() {
    let rig = with_marisol(&echoing(200), &echoing(500));
    let export = |who: &str| sorted(brief(&rig.json(&format!("export {who}")), "event_id"));
    let hers = ["claim-77", "gone-77", "nobody-77", "paused-77", "retry-77", "up-77"];
    assert_eq!(export("--user mARISOL"), [&["-"], &hers[..]].concat());
    assert_eq!(export("--extra steam_id=765611980000000077"), hers);
    assert_eq!(export("--user MARÍSOL"), ["up-12"]);
    assert_eq!(
        export("--user Maris").len() + export("--user Marisol --extra ip=203.0.113.7").len(),
        0
    );
    let (_, reply) = rig.api("GET", "players/Marisol?server_id=up", Value::Null);
    let [delivery] = &reply["deliveries"].as_array().unwrap()[..] else { panic!("{reply}") };
    assert_eq!(delivery["extra"]["ip"], "203.0.113.77");
    assert!(delivery["history"][0]["response"].as_str().unwrap().contains("Marisol"));
    for path in ["players/%20", "players", "players?extra=ip", "players/a?server_id="] {
        assert_eq!(rig.api("DELETE", path, Value::Null).0, 400, "{path}");
    }
}

#[test]
fn an_erased_player_is_in_no_byte_and_the_totals_are_right() {
    let up = echoing(200);
    let rig = with_marisol(&up, &echoing(500));
    assert_eq!(rig.cli("erase --user Marisol --dry-run").lines().count(), 7);
    assert_eq!(rig.try_cli("erase --user Marisol").0, 2);
    assert_eq!(rig.api("DELETE", "players/marisol", Value::Null).1, json!({"erased": 7}));
    wait_until_gone(&rig, &["Marisol", "203.0.113.77", "765611980000000077"]);
    assert_eq!(
        sorted(brief(&rig.deliveries(), "server_id username status reason")),
        [
            "- - skipped malformed",
            "claim - skipped erased",
            "gone - exhausted attempts_used",
            "nobody - skipped no_endpoint",
            "paused - skipped erased",
            "retry - skipped erased",
            "up - delivered -",
            "up Marísol delivered -",
        ]
    );
    assert_eq!(
        ["delivered", "exhausted", "skipped", "pending", "failed"].map(|it| rig.count(it)),
        [2, 1, 5, 0, 0]
    );

    rig.cli("resume paused");
    assert_eq!(rig.api("POST", "replay?since=1d", Value::Null).1["replayed"], 0);
    assert_eq!(rig.api("POST", "deliveries/paused-77/replay", Value::Null).0, 409);
    let again = ["up", "paused", "gone", "nobody"];
    rig.publish(again.map(|server| vote_with_extra(server, 77, "Marisol")));
    for server in again {
        wait_until("the duplicate", || {
            rig.json(&format!("show {server}-77"))[0]["duplicates"] == 1
        });
    }
    assert_eq!((up.count(), found_in_files(&rig, &["Marisol".into()]).len()), (2, 0));
    assert_intact(&rig);
}

#[test]
fn a_late_reply_and_a_late_copy_write_nothing_back() {
    let slow = Receiver::new(|_| Answer::Hold(500));
    let down = echoing(500);
    let mut rig = Rig::running(
        &(reward("slow", &slow.url, "") + &reward("down", &down.url, "schedule = ['5s']")),
    );
    rig.publish(["slow", "down"].map(|server| vote_for(server, server, "Marisol")));
    slow.wait_for(1);
    rig.wait_for_depth(&rig.own("wait.5s"), 1);
    assert_eq!(rig.cli("erase --user Marisol --yes"), "erased 2 deliveries\n");
    let attempts = rig.attempts();
    slow.release();
    rig.wait_for_depth(&rig.own("wait.5s"), 0);
    wait_until_gone(&rig, &["Marisol"]);
    rig.finish();
    assert_eq!(rig.attempts(), attempts);
    assert_eq!(brief(&rig.deliveries(), "status reason"), ["skipped erased"; 2]);
    assert_eq!(
        [
            down.count() as u32,
            rig.broker.depth(&rig.own("due")),
            rig.broker.depth(&rig.own("wait.1m"))
        ],
        [1, 0, 0]
    );
}

fn names(range: std::ops::Range<usize>) -> Vec<String> {
    range.map(|number| format!("Qz{number:05}q")).collect()
}

#[test]
fn no_copy_is_left_of_any_of_thousands_of_rows() {
    let receiver = Receiver::new(|request| {
        Answer::Body(if request.index % 3 == 0 { 500 } else { 200 }, request.body.clone())
    });
    let mut rig = Rig::new();
    rig.source_table = "extra = { group = '/group' }".into();
    rig.configure(&reward("srv", &receiver.url, "schedule = []")).start();
    rig.cli("pause srv");
    let all = names(0..3000);
    rig.publish(all.iter().enumerate().map(|(number, name)| {
        vote_for("srv", &format!("v{number}"), name).replacen(
            '{',
            &format!(r#"{{"group":"g{}","#, number % 2),
            1,
        )
    }));
    rig.wait_for(3000, "pending");
    rig.cli("resume srv");
    rig.wait_for(2000, "delivered");
    rig.wait_for(1000, "exhausted");
    let summaries =
        || rig.database().query_row("SELECT count(*) FROM summaries", [], |row| row.get(0));
    wait_until("the summaries", || summaries() == Ok(4));
    // Rows that grow and shrink leave copies behind, as they did under an older release.
    let churn =
        "PRAGMA secure_delete = OFF; UPDATE deliveries SET sequence = hex(zeroblob(seq % 90));
        UPDATE deliveries SET sequence = NULL";
    rig.database().execute_batch(churn).unwrap();
    assert_eq!(rig.cli("erase --extra group=g1 --yes"), "erased 1500 deliveries\n");
    let kept: BTreeSet<_> = all.iter().step_by(2).map(|name| name.to_lowercase()).collect();
    wait_until("only the others to be left", || found_in_files(&rig, &all) == kept);
    wait_until("the summaries", || summaries() == Ok(4));
    assert_eq!(rig.json("deliveries --user Qz00002q").len(), 1);
    assert_intact(&rig);
}

#[test]
fn a_command_needs_no_daemon_to_leave_no_byte() {
    let mut rig = with_marisol(&echoing(200), &echoing(500));
    rig.kill();
    assert_eq!(rig.cli("erase --user Marisol --yes"), "erased 7 deliveries\n");
    assert!(found_in_files(&rig, &["Marisol".into()]).is_empty());
    assert_intact(&rig);
}

#[test]
fn pruned_players_are_in_no_byte_though_a_paused_vote_is_older() {
    let receiver = echoing(200);
    let endpoints = reward("srv", &receiver.url, "") + &reward("paused", &receiver.url, "");
    let mut rig = Rig::running(&endpoints);
    rig.cli("pause paused");
    rig.publish([vote_for("paused", "old", "Waiting")]);
    rig.wait_for(1, "pending");
    let all = names(0..2500);
    rig.publish(
        all.iter().enumerate().map(|(number, name)| vote_for("srv", &format!("v{number}"), name)),
    );
    rig.wait_for(2500, "delivered");
    let summaries = |rig: &Rig| {
        rig.database().query_row("SELECT count(*) FROM summaries", [], |row| row.get(0))
    };
    wait_until("the summaries", || summaries(&rig) == Ok(4));
    rig.configure(&format!("{endpoints}[audit]\nretention = '1s'")).reload();
    rig.wait_for(0, "delivered");
    wait_until("the names to be gone", || found_in_files(&rig, &all).is_empty());
    assert_eq!(brief(&rig.json("deliveries --user Waiting"), "status"), ["pending"]);
    assert_intact(&rig);
}

#[test]
fn erasure_and_pruning_reach_postgres_and_a_standby_that_was_down() {
    let receiver = echoing(200);
    let endpoints = reward("srv", &receiver.url, "");
    let mut pair = Pair::running(&endpoints);
    let players = ["Marisol", "Ottoline", "Perpetua"];
    pair.a.publish(
        players
            .iter()
            .enumerate()
            .map(|(number, name)| vote_for("srv", &format!("v{number}"), name)),
    );
    pair.a.publish((0..1100).map(|number| vote(&format!("other{number}"))));
    pair.b.wait_for(1103, "delivered");
    let summaries =
        || pair.b.database().query_row("SELECT count(*) FROM summaries", [], |row| row.get(0));
    wait_until("the standby's summaries", || summaries() == Ok(2));
    let assert_gone = |pair: &Pair, name: &str| {
        [&pair.a, &pair.b].iter().for_each(|rig| wait_until_gone(rig, &[name]));
        let dump = pair.database.dump();
        assert!(!dump.contains(name) && !dump.contains(&hex::encode(name)));
    };
    assert_eq!(pair.b.api("DELETE", "players/Marisol", Value::Null).0, 503);
    assert_eq!(pair.a.api("DELETE", "players/Marisol", Value::Null).1["erased"], 1);
    assert_gone(&pair, "Marisol");

    pair.b.kill();
    pair.a.cli("erase --user Ottoline --yes");
    pair.b.start_as_standby();
    assert_gone(&pair, "Ottoline");
    pair.wait_until_equal();

    pair.b.kill();
    let url = pair.database.url.clone();
    pair.a.join("a", &url, &format!("{endpoints}[audit]\nretention = '1s'")).reload();
    pair.a.wait_for(0, "delivered");
    pair.b.start_as_standby();
    assert_gone(&pair, "Perpetua");
    assert_intact(&pair.b);
}

#[test]
fn a_restore_does_not_bring_her_back() {
    let up = echoing(200);
    let mut rig = with_marisol(&up, &echoing(500));
    rig.cli("backup backup.db");
    rig.publish([vote_for("paused", "newer", "Marisol")]);
    rig.wait_for(3, "pending");
    rig.cli("erase --user Marisol --yes");
    // The search index has this name too as `marisol`.
    rig.cli("erase --user Marísol --yes");
    let states = |rig: &Rig| sorted(brief(&rig.deliveries(), "server_id username status reason"));
    let before = states(&rig);
    rig.stop();
    rig.cli("restore backup.db");
    rig.start();
    rig.publish([vote_for("paused", "newer", "Marisol")]);
    wait_until("the same deliveries", || states(&rig) == before);
    wait_until_gone(&rig, &["Marisol", "203.0.113.77"]);
    assert_eq!(
        rig.json("show -n 0 --since 1d").iter().filter(|it| it["erased"] == true).count(),
        9
    );
    assert_eq!(rig.count("skipped"), 6);
}
