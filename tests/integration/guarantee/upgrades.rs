//! What earlier releases stored opens whole, and what a later one stored is left alone.
//!
//! `tests/fixtures/format-N` holds a log, queued messages and any registry as that release wrote them.
//! They never change. A new format adds a folder.

use std::path::PathBuf;

use crate::support::broker::persistent;
use crate::support::*;

fn formats() -> Vec<PathBuf> {
    let formats: Vec<_> = std::fs::read_dir(format!("{ROOT}/tests/fixtures"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert!(!formats.is_empty());
    formats
}

fn lines(path: PathBuf) -> Vec<Value> {
    std::fs::read_to_string(path)
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// A later release may add fields.
#[track_caller]
fn assert_holds(found: &[Value], expected: &[Value]) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        expected
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(field, value)| assert_eq!(&found[field], value, "{field} of {expected}"));
    }
}

fn endpoints(url: &str) -> String {
    let all = [
        reward("srv", url, ""),
        reward("new", url, ""),
        reward("held", url, ""),
        ingest(url, ""),
        endpoint("all", "bluvo", url, ""),
    ];
    all.concat() + "[audit]\nretention = 'forever'"
}

#[test]
fn each_released_log_opens_whole_and_its_deliveries_go_on() {
    for format in formats() {
        let mut rig = Rig::new();
        let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
        std::fs::copy(format.join("log.db"), rig.path("hookhop.db")).unwrap();
        // A command that writes runs the migrations.
        rig.configure(&endpoints(&receiver.url)).cli("pause held");
        assert_holds(&rig.attempts(), &lines(format.join("attempts.jsonl")));
        assert_holds(&rig.json("deliveries -n 0"), &lines(format.join("deliveries.jsonl")));
        assert_eq!(
            brief(&rig.json("log --user ZOË😊 --status delivered"), "event_id"),
            ["delivered"]
        );

        rig.start();
        rig.cli("resume held");
        rig.publish([vote("delivered")]);
        rig.cli("replay --status exhausted,skipped --yes");
        receiver.wait_for(6);
        wait_until("the duplicate to be known", || {
            rig.json("show delivered")[0]["duplicates"] == 1
        });
        assert_eq!(
            sorted(receiver.ids()),
            ["exhausted", "other", "parked", "registered-t", "unrouted", "waiting"]
        );
    }
}

#[test]
fn each_released_registry_opens_with_its_key_and_keeps_its_secrets() {
    let registries = formats().into_iter().map(|format| format.join("registry.db"));
    let registries: Vec<_> = registries.filter(|path| path.exists()).collect();
    assert!(!registries.is_empty());
    for registry in registries {
        let mut rig = Rig::new();
        let receiver = Receiver::always(200);
        std::fs::copy(registry, rig.path("hookhop-endpoints.db")).unwrap();
        rig.write("key", "k".repeat(32));
        rig.configure(&format!("{ADMIN}{FOR_OWNERS}key_file = 'key'"));
        assert_eq!(rig.json("endpoint show saved")[0]["concurrency"], 3);
        rig.cli(&format!("endpoint set saved --url {}", receiver.url));
        rig.cli("test saved");
        assert!(receiver.requests()[0].is_signed_with("saved-secret"));
    }
}

#[test]
fn each_released_message_is_delivered_with_no_log() {
    for format in formats() {
        let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
        let rig = Rig::running(&endpoints(&receiver.url));
        rig.broker.publish(
            &rig.own("due"),
            std::fs::read_to_string(format.join("messages.jsonl")).unwrap().lines(),
            &persistent(),
        );
        rig.wait_for(5, "delivered");

        assert_eq!(
            sorted(brief(&rig.json("log --status delivered"), "event_id attempt")),
            ["other 2", "parked 1", "registered-t 2", "unrouted 1", "waiting 2"]
        );
        let bodies: String = receiver.requests().into_iter().map(|request| request.body).collect();
        for part in [
            r#""username":"Zoë😊","heart_id":"waiting","period":"2026-06""#,
            r#""data":{"z":1.10,"a":1}"#,
            r#""referee_identity":"t""#,
        ] {
            assert!(bodies.contains(part), "{part} is not in {bodies}");
        }
    }
}

#[test]
fn a_newer_log_or_another_programs_file_is_refused_and_left_intact() {
    let mut rig = Rig::new();
    rig.configure(&reward("srv", "", ""));
    for (change, words) in [
        ("PRAGMA user_version = 999", "upgrade hookhop"),
        ("PRAGMA application_id = 7", "another program"),
    ] {
        std::fs::copy(formats()[0].join("log.db"), rig.path("hookhop.db")).unwrap();
        rig.database().execute_batch(change).unwrap();
        let before = std::fs::read(rig.path("hookhop.db")).unwrap();
        for arguments in ["run", "log", "status", "pause srv", "backup copy.db", "check --connect"]
        {
            let (code, output) = rig.try_cli(arguments);
            assert!(code == 1 && output.contains(words), "{arguments}: {output}");
        }
        assert!(before == std::fs::read(rig.path("hookhop.db")).unwrap());
    }
}

#[test]
fn a_newer_or_foreign_message_is_held_intact() {
    let rig = Rig::running("");
    let messages = [r#"{"version":2,"anything":["new"]}"#, "not ours"];
    rig.broker.publish(&rig.own("due"), messages, &persistent());
    rig.wait_for_depth(&rig.own("held"), 2);
    rig.daemon().wait_for_line("format version 2");
    let held =
        [(); 2].map(|()| String::from_utf8(rig.broker.take(&rig.own("held")).unwrap()).unwrap());
    assert_eq!(sorted(held.into()), sorted(messages.into()));
}

fn with_format_1_log(url: &str) -> Rig {
    let mut rig = Rig::new();
    std::fs::copy(format!("{ROOT}/tests/fixtures/format-1/log.db"), rig.path("hookhop.db"))
        .unwrap();
    rig.configure(&endpoints(url));
    rig
}

fn format_of(rig: &Rig) -> u32 {
    rig.database().query_row("PRAGMA user_version", [], |row| row.get(0)).unwrap()
}

#[test]
fn a_log_is_not_migrated_under_a_running_daemon_and_can_be_backed_up_meanwhile() {
    let rig = with_format_1_log("http://127.0.0.1:9/");
    let older_daemon = std::fs::File::create(rig.path("hookhop.db-lock")).unwrap();
    older_daemon.lock().unwrap();
    for (arguments, words) in [("run", "another hookhop daemon"), ("pause srv", "needs a restart")]
    {
        let (code, output) = rig.try_cli(arguments);
        assert!(code == 1 && output.contains(words), "{arguments}: {output}");
    }
    rig.cli("backup copy.db");
    assert_eq!(format_of(&rig), 1);
}

#[test]
fn a_reading_command_says_how_to_migrate_an_older_log() {
    let rig = with_format_1_log("http://127.0.0.1:9/");
    for arguments in ["log", "deliveries", "status", "show exhausted", "report", "actions"] {
        let (code, output) = rig.try_cli(arguments);
        assert!(code == 1 && output.contains("hookhop restore BACKUP --db"), "{output}");
    }
    assert_eq!(format_of(&rig), 1);
    rig.cli("restore hookhop.db --db new.db");
    let expected = lines(format!("{ROOT}/tests/fixtures/format-1/deliveries.jsonl").into());
    assert_holds(&rig.json("deliveries -n 0 --db new.db"), &expected);
}

#[test]
fn a_migration_that_is_killed_at_any_write_loses_nothing() {
    let expected = lines(format!("{ROOT}/tests/fixtures/format-1/deliveries.jsonl").into());
    for write in [2, 12, 20, 30] {
        let rig = with_format_1_log("http://127.0.0.1:9/");
        let mut strace = rig.strace(&format!("pwrite64:signal=KILL:when={write}"));
        assert!(!strace.args([*rig::HOOKHOP, "pause", "held"]).status().unwrap().success());
        rig.cli("pause held");
        assert_eq!(format_of(&rig), 4);
        assert_holds(&rig.json("deliveries -n 0"), &expected);
    }
}

#[test]
fn a_migration_that_must_wait_is_not_called_done() {
    let mut rig = with_format_1_log("http://127.0.0.1:9/");
    let other_program = rig.database();
    other_program.execute_batch("BEGIN IMMEDIATE").unwrap();
    rig.launch(&mut rig.command("run"));
    rig.daemon().wait_for_line("cannot write");
    assert!(!rig.daemon().output().contains("upgraded"));
    drop(other_program);
    rig.wait_until_consuming();
    assert_eq!(format_of(&rig), 4);
}

#[test]
fn a_referral_step_that_format_1_did_not_wake_is_sent() {
    let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let mut rig = with_format_1_log(&receiver.url);
    // Format 1 left such a step to its parked copy, when the earlier one had ended.
    let strand = "UPDATE deliveries SET status = 'pending', reason = 'awaiting_earlier_event',
                  stage = 2 WHERE event_id = 'registered-t'";
    assert_eq!(rig.database().execute(strand, []).unwrap(), 1);
    rig.start();
    wait_until("the step", || receiver.ids().contains(&"registered-t".into()));
}

#[test]
fn what_format_1_left_in_the_log_and_in_its_queues_is_sent_once() {
    let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let mut rig = with_format_1_log(&receiver.url);
    rig.cli("check --connect");
    rig.cli("resume held");
    let copies = std::fs::read_to_string(format!("{ROOT}/tests/fixtures/format-1/messages.jsonl"));
    let copies = copies.unwrap();
    // The wait queues and `parked` both end in `due`, before or after the log's rows have gone out.
    let publish = |rig: &Rig| rig.broker.publish(&rig.own("due"), copies.lines(), &persistent());
    publish(&rig);
    rig.start();
    receiver.wait_for(5);
    publish(&rig);
    rig.wait_for_depth(&rig.own("due"), 0);
    rig.publish([vote("last")]);
    receiver.wait_for(6);
    rig.finish();
    assert_eq!(
        sorted(receiver.ids()),
        ["last", "other", "parked", "registered-t", "unrouted", "waiting"]
    );
}

/// The last release was killed with requests open, retries waiting, a backlog, a referral half done,
/// and votes kept. Its endpoints are in the registry.
#[test]
fn work_that_was_in_flight_in_format_2_is_finished_once() {
    let folder = PathBuf::from(format!("{ROOT}/tests/fixtures/format-2/in-flight"));
    let receiver = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let mut rig = Rig::new();
    std::fs::copy(folder.join("log.db"), rig.path("hookhop.db")).unwrap();
    std::fs::copy(folder.join("registry.db"), rig.path("hookhop-endpoints.db")).unwrap();
    rig.write("key", "k".repeat(32));
    rig.configure(&format!("[audit]\nretention = 'forever'\n{ADMIN}{FOR_OWNERS}key_file = 'key'"));
    rig.cli("pause paused");
    let servers = brief(&rig.deliveries(), "server_id");
    assert_eq!(format_of(&rig), 4);
    assert_holds(&rig.attempts(), &lines(folder.join("attempts.jsonl")));
    assert_holds(&rig.json("deliveries -n 0"), &lines(folder.join("deliveries.jsonl")));
    let database = rig.database();
    let mut view = database.prepare("SELECT server_id FROM delivery_log").unwrap();
    let in_view: Vec<String> = view.query_map([], |row| row.get(0)).unwrap().flatten().collect();
    assert_eq!(in_view, servers);

    for name in ["done", "open", "retry", "paused", "ingest"] {
        rig.cli(&format!("endpoint set {name} --url {}", receiver.url));
    }
    rig.cli("check --connect");
    let copies = std::fs::read_to_string(folder.join("messages.jsonl")).unwrap();
    rig.broker.publish(&rig.own("due"), copies.lines(), &persistent());
    rig.publish([vote_for("open", "open", "Zoë😊")]);
    for server in ["kept", "gone"] {
        let settings = format!("--protocol mmolove-reward --server-id {server} --secret {SECRET}");
        rig.cli(&format!(
            "endpoint set new-{server} {settings} --url {} --replay-since 2000-01-01",
            receiver.url
        ));
    }
    rig.start();
    rig.cli("resume paused");
    rig.wait_for(8, "delivered");
    rig.wait_for_depth(&rig.own("due"), 0);
    rig.finish();
    assert_eq!(
        sorted(receiver.ids()),
        ["gone", "kept", "open", "paused", "qualified-t", "registered-t", "retry"]
    );
    assert!(receiver.requests().iter().all(|request| request.is_signed_with(SECRET)));
}
