//! From "I voted and got no reward" to the cure.

use base64::prelude::{BASE64_STANDARD, Engine};
use rustix::process::Signal;

use crate::support::*;

fn checking(secret: &'static str) -> Receiver {
    Receiver::new(move |request| {
        Answer::Status(if request.is_signed_with(secret) { 200 } else { 401 })
    })
}

#[test]
fn fifty_exhausted_votes_arrive_once_after_a_fix_a_reload_and_a_replay() {
    let wrong = Receiver::always(404);
    let right = checking("new");
    let mut rig = Rig::new();
    rig.write("site.inc", reward("srv", &wrong.url, "schedule = ['100ms']"));
    rig.configure("").start();
    rig.publish(votes(50));
    rig.wait_for(50, "exhausted");

    rig.write("site.inc", reward("srv", &right.url, "schedule = ['100ms']\nsecret = 'new'"));
    rig.reload();
    assert_eq!(rig.json("replay --status exhausted --dry-run").len(), 50);
    assert_eq!(rig.try_cli("replay --status exhausted").0, 2);
    assert_eq!(rig.count("exhausted"), 50);
    assert_eq!(rig.cli("replay --status exhausted --yes"), "replayed 50 deliveries\n");
    rig.wait_for(50, "delivered");
    rig.finish();

    assert_eq!(sorted(right.ids()), sorted((0..50).map(|number| format!("v{number}")).collect()));
    let history = rig.json("show v7").remove(0);
    assert_eq!(
        brief(history["history"].as_array().unwrap(), "attempt status status_code"),
        ["1 failed 404", "2 exhausted 404", "1 delivered 200"]
    );
    assert_eq!(rig.attempts().len(), 150);
}

#[test]
fn a_player_is_found_in_any_case_and_show_says_what_to_try() {
    let slow_clock = httpdate::fmt_http_date(
        std::time::SystemTime::now() - std::time::Duration::from_secs(4000),
    );
    let picky = checking("other");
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
fn a_reload_lets_a_request_finish_and_its_retry_uses_the_new_url_and_secret() {
    let old = Receiver::new(|_| Answer::Hold(500));
    let new = checking("new");
    let mut rig = Rig::running(&reward("srv", &old.url, "schedule = ['100ms']\ntimeout = '60s'"));
    rig.publish([vote("h")]);
    old.wait_for(1);
    rig.configure(&reward("srv", &new.url, "schedule = ['100ms']\nsecret = 'new'")).reload();
    rig.configure("[endpoints.srv]\nurll = 1").daemon().signal(Signal::HUP);
    assert!(rig.daemon().wait_for_line("the old config stays").contains("urll"));
    old.release();

    rig.wait_for(1, "delivered");
    assert_eq!(brief(&rig.attempts(), "attempt status_code"), ["1 500", "2 200"]);
}

#[test]
fn a_reload_adds_and_removes_sources() {
    let receiver = Receiver::always(200);
    let endpoints = reward("srv", &receiver.url, "");
    let other = Rig::new();
    let mut rig = Rig::running(&endpoints);
    rig.configure(&format!("{endpoints}[[sources]]\nqueue = '{}'", other.queue)).reload();
    other.publish([vote("h")]);
    rig.wait_for(1, "delivered");

    rig.configure(&endpoints).reload();
    wait_until("the consumer to go", || rig.broker.look(&other.queue) == Some((0, 0)));
}

#[test]
fn an_event_with_no_endpoint_is_kept_and_replayed_once_there_is_one() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running("");
    rig.publish([vote("h"), r#"{"type":"ping"}"#.into()]);
    rig.wait_for(2, "skipped");
    let generated = brief(&rig.json("deliveries --event ping"), "event_id").remove(0);
    rig.cli("replay h");
    wait_until("another skip", || rig.attempts().len() == 3);
    assert_eq!(brief(&rig.deliveries(), "status reason"), ["skipped no_endpoint"; 2]);

    rig.configure(
        &(reward("srv", &receiver.url, "")
            + &endpoint("all", "bluvo", &receiver.url, "schedule = []")),
    )
    .reload();
    rig.cli("replay --status skipped --yes");
    wait_until("both to be rerouted", || {
        brief(&rig.json("deliveries --status skipped"), "reason") == ["rerouted"; 2]
    });
    receiver.wait_for(2);
    assert_eq!(sorted(receiver.ids()), sorted(vec![generated, "h".into()]));
    assert!(rig.try_cli("replay --status skipped --yes").1.contains("no delivery matches"));
}

#[test]
fn a_replay_made_with_the_daemon_and_the_broker_down_goes_out_later() {
    let receiver = Receiver::failing_first(1);
    let mut rig = Rig::running(&reward("srv", &receiver.url, "schedule = []"));
    rig.publish([vote("h")]);
    rig.wait_for(1, "exhausted");
    rig.finish();

    let not_a_broker = Receiver::new(|_| Answer::Close(Vec::new()));
    let output = rig
        .command("replay h")
        .env("HOOKHOP_BROKER__URL", format!("amqp://{}", not_a_broker.address))
        .output()
        .unwrap();
    assert!(
        output.status.success()
            && String::from_utf8_lossy(&output.stderr).contains("the replay is in the log"),
        "{output:?}"
    );
    rig.start();
    rig.wait_for(1, "delivered");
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
fn retention_prunes_finished_rows_while_deliveries_go_on_and_the_file_shrinks() {
    let receiver = Receiver::new(|_| Answer::Body(200, "x".repeat(1000)));
    let down = Receiver::always(500);
    let endpoints = reward("srv", &receiver.url, "") + &reward("down", &down.url, "");
    let mut rig = Rig::running(&endpoints);
    rig.publish([vote_for("down", "waiting", "Al")].into_iter().chain(votes(1500)));
    rig.wait_for(1500, "delivered");
    rig.finish();
    let size = |rig: &Rig| rig.path("hookhop.db").metadata().unwrap().len();
    let full = size(&rig);

    rig.configure(&format!("{endpoints}[audit]\nretention = '1s'")).start();
    rig.publish([vote("meanwhile")]);
    receiver.wait_for(1501);
    wait_until("the pruning", || brief(&rig.deliveries(), "event_id") == ["waiting"]);
    wait_until("the file to shrink", || size(&rig) < full / 10);
    assert_eq!((rig.attempts().len(), rig.count("delivered"), rig.count("failed")), (1, 0, 1));
}

#[test]
fn a_backup_of_a_live_log_is_whole() {
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.publish(votes(1000));
    receiver.wait_for(100);
    rig.cli("backup copy.db");
    assert_eq!(rig.try_cli("backup copy.db").0, 1);

    let copy = rusqlite::Connection::open(rig.path("copy.db")).unwrap();
    assert_eq!(copy.query_row("PRAGMA integrity_check", [], |row| row.get(0)), Ok("ok".to_owned()));
    let delivered = rig.json("deliveries -n 0 --status delivered --db copy.db").len();
    assert!(delivered >= 50);
    assert_eq!(rig.json("log -n 0 --db copy.db").len(), delivered);
    assert_eq!(rig.json("status --db copy.db")[0]["counts"]["delivered"], delivered);
}

#[test]
fn a_replay_spares_what_was_delivered_while_it_asked() {
    use std::io::Write;
    let receiver = Receiver::always(200);
    let rig = Rig::running(&reward("srv", &receiver.url, ""));
    rig.cli("pause srv");
    rig.publish([vote("h")]);
    rig.wait_for(1, "pending");
    let on_a_terminal =
        format!("import pty; pty.spawn([{:?}, 'replay', '--status', 'pending'])", rig::HOOKHOP);
    let mut python = command("python3");
    python
        .args(["-c", &on_a_terminal])
        .current_dir(rig.path(""))
        .stdin(std::process::Stdio::piped());
    let mut replay = Process::start(&mut python, rig.path("replay.out"));
    wait_until("the question", || replay.output().contains("Replay 1 delivery?"));
    rig.cli("resume srv");
    rig.wait_for(1, "delivered");

    replay.child.stdin.as_mut().unwrap().write_all(b"y\n").unwrap();
    replay.wait_for_line("replayed 0 deliveries");
    assert!(replay.output().contains("delivered in the meantime"));
}

#[test]
fn two_copies_of_one_replay_are_routed_once() {
    let receiver = Receiver::always(200);
    let mut rig = Rig::running("");
    rig.publish([vote("h").replace("counted", "test")]);
    rig.wait_for(1, "skipped");
    rig.finish();
    let id = brief(&rig.deliveries(), "id").remove(0);
    rig.configure(&reward("srv", &receiver.url, "")).cli(&format!("replay {id}"));
    let raw = json!({"queue": rig.queue, "message_id": null, "at": 1_780_300_000_000_i64,
        "bytes": BASE64_STANDARD.encode(vote("h").replace("counted", "test"))});
    // As the builds of log format 1 published it for a replay.
    let copy = json!({"version": 1, "run": 2, "attempts": 0, "copy": 1, "not_before": null,
        "delivery_id": id, "endpoint": null, "unrouted": {"raw": raw, "event": null}});
    let copy = copy.to_string().into_bytes();
    // The last shows when the others have been taken.
    rig.broker.publish(&rig.own("due"), [&copy[..], &copy, b"end"], &broker::persistent());
    rig.start();
    rig.wait_for_depth(&rig.own("held"), 1);
    receiver.wait_for(1);
    rig.stop();
    assert_eq!(rig.json("deliveries --endpoint srv").len(), 1);
}

#[test]
fn a_vote_or_referral_that_only_a_general_endpoint_takes_is_kept_for_its_server() {
    let feed = Receiver::always(200);
    let server = Receiver::new(|_| Answer::Body(200, r#"{"ok":true}"#.into()));
    let general = endpoint("feed", "bluvo", &feed.url, "events = ['heart.*', 'registered']");
    let mut rig = Rig::running(&general);
    rig.publish([vote("while-no-server-has-one")]);
    rig.wait_for(1, "delivered");
    assert_eq!(rig.count("skipped"), 0);

    let others = general
        + &reward("other", &server.url, "")
        + &endpoint("other-ingest", "mmolove-referral", &server.url, "server_id = 'other'");
    rig.configure(&others).reload();
    rig.publish([vote("h"), referral("registered", "t")]);
    rig.wait_for(3, "delivered");
    rig.wait_for(2, "skipped");

    rig.configure(&(others + &reward("srv", &server.url, "") + &ingest(&server.url, ""))).reload();
    rig.cli("replay --status skipped --yes");
    rig.wait_for(5, "delivered");
    rig.finish();
    assert_eq!((sorted(server.ids()), feed.count()), (vec!["h".into(), "registered-t".into()], 3));
}
