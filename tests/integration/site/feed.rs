//! A program that follows the attempt log by its `seq`.

use std::collections::HashSet;

use crate::support::cluster::Pair;
use crate::support::*;

/// `log -f --after`, started again from its last whole line each time that it is killed.
#[derive(Default)]
struct Follower {
    seqs: Vec<i64>,
    delivered: HashSet<String>,
    running: Option<Process>,
}

impl Follower {
    fn lines(output: &str) -> impl Iterator<Item = Value> {
        output.lines().filter_map(|line| serde_json::from_str(line).ok())
    }

    fn kill(&mut self) {
        let Some(mut process) = self.running.take() else { return };
        process.child.kill().unwrap();
        process.child.wait().unwrap();
        for line in Self::lines(&process.output()) {
            self.seqs.push(line["seq"].as_i64().unwrap());
            if line["status"] == "delivered" {
                self.delivered.insert(line["event_id"].as_str().unwrap().into());
            }
        }
    }

    fn restart_on(&mut self, rig: &Rig) {
        self.kill();
        let mut log =
            rig.command(&format!("log -f --json --after {}", self.seqs.last().unwrap_or(&0)));
        self.running = Some(Process::start(&mut log, rig.path("feed.out")));
    }

    /// Lets it read up to the log's end, and compares.
    #[track_caller]
    fn assert_has_all_of(&mut self, rig: &Rig) {
        let kept: Vec<_> =
            rig.attempts().iter().map(|line| line["seq"].as_i64().unwrap()).collect();
        wait_until("the follower to reach the end", || {
            let output = self.running.as_ref().unwrap().output();
            let newest = Self::lines(&output).last().and_then(|line| line["seq"].as_i64());
            newest.or(self.seqs.last().copied()) >= kept.last().copied()
        });
        self.restart_on(rig);
        assert!(self.seqs.is_sorted_by(|a, b| a < b), "a seq has come twice, or out of order");
        assert!(self.seqs.iter().all(|seq| *seq < 1 << 53));
        let missed: Vec<_> =
            kept.iter().filter(|seq| self.seqs.binary_search(seq).is_err()).collect();
        assert!(missed.is_empty(), "{missed:?}");
    }
}

const VOTES_EACH_ROUND: usize = 300;

/// Publishes votes, and kills the follower at random points of their delivery. Returns halfway.
fn begin_round(round: u64, rig: &Rig, receiver: &Receiver, follower: &mut Follower) {
    let mut rng = fastrand::Rng::with_seed(round);
    let before = receiver.count();
    rig.publish((0..VOTES_EACH_ROUND).map(|number| vote(&format!("{round}-{number}"))));
    for point in sorted((0..3).map(|_| rng.usize(1..VOTES_EACH_ROUND / 2)).collect()) {
        wait_until("more requests", || receiver.count() >= before + point);
        follower.restart_on(rig);
    }
}

fn flaky() -> Receiver {
    Receiver::new(|request| {
        std::thread::sleep(std::time::Duration::from_millis(20));
        Answer::Status(if request.index % 5 == 0 { 500 } else { 200 })
    })
}

fn endpoint_with_quick_retries(url: &str) -> String {
    reward("srv", url, &format!("schedule = [{}]", ["'1s'"; 20].join(", ")))
}

#[test]
fn no_line_is_missed_or_repeated_through_kills_a_restore_a_lost_log_and_pruning() {
    let receiver = flaky();
    let endpoint = endpoint_with_quick_retries(&receiver.url);
    let mut rig = Rig::running(&endpoint);
    let mut follower = Follower::default();
    for round in 0..3 {
        begin_round(round, &rig, &receiver, &mut follower);
        if round == 1 {
            rig.cli("backup copy.db");
        }
        rig.kill();
        rig.start();
    }
    rig.wait_for(3 * VOTES_EACH_ROUND, "delivered");
    follower.assert_has_all_of(&rig);
    assert_eq!(follower.delivered.len(), 3 * VOTES_EACH_ROUND);

    for (round, has_old_log) in [(3, true), (4, false)] {
        rig.stop();
        if !has_old_log {
            rig.delete_files();
        }
        rig.cli("restore copy.db");
        rig.start();
        begin_round(round, &rig, &receiver, &mut follower);
        wait_until("every end", || rig.json("status")[0]["oldest_unfinished_at"].is_null());
        follower.assert_has_all_of(&rig);
        assert!(follower.delivered.contains(&format!("{round}-0")));
    }

    rig.configure(&format!("{endpoint}[audit]\nretention = '2s'")).reload();
    wait_until("the log to be empty", || rig.attempts().is_empty());
    rig.kill();
    rig.configure(&endpoint).start();
    begin_round(5, &rig, &receiver, &mut follower);
    wait_until("every end", || rig.json("status")[0]["oldest_unfinished_at"].is_null());
    follower.assert_has_all_of(&rig);
    assert!(follower.delivered.contains("5-0"));
}

#[test]
fn no_line_is_missed_or_repeated_through_takeovers() {
    let receiver = flaky();
    let Pair { mut a, mut b, database } =
        Pair::running(&endpoint_with_quick_retries(&receiver.url));
    let mut follower = Follower::default();
    for round in 0..3 {
        begin_round(round, &a, &receiver, &mut follower);
        a.kill();
        follower.restart_on(&b);
        b.wait_until_leading();
        a.start_as_standby();
        std::mem::swap(&mut a, &mut b);
    }
    b.wait_for(3 * VOTES_EACH_ROUND, "delivered");
    follower.assert_has_all_of(&b);
    assert_eq!(follower.delivered.len(), 3 * VOTES_EACH_ROUND);
    let newest = "SELECT seq, run, username FROM attempt_log ORDER BY seq DESC LIMIT 1";
    assert_eq!(database.query(newest).trim(), format!("{}|1|Zoë😊", follower.seqs.last().unwrap()));
}

#[test]
fn a_restore_leaps_past_the_old_log_though_its_clock_was_ahead() {
    let mut rig = Rig::new();
    rig.configure(&reward("srv", "http://127.0.0.1:9/", "")).try_cli("test srv");
    rig.cli("backup copy.db");
    let mut ahead = command("faketime");
    ahead.current_dir(rig.path("")).args(["-f", "+300y", *rig::HOOKHOP, "test", "srv"]);
    ahead.env("FAKETIME_DONT_FAKE_MONOTONIC", "1").args(["--json"]).output().unwrap();
    let seen = rig.attempts().last().unwrap()["seq"].as_i64().unwrap();
    assert!((1 << 51..1 << 53).contains(&seen), "{seen}");
    rig.cli("restore copy.db");
    rig.try_cli("test srv");
    assert_eq!(rig.json(&format!("log --after {seen}")).len(), 1);
}

#[test]
fn the_api_the_command_and_the_view_give_the_same_lines() {
    let receiver = Receiver::always(401);
    let endpoints = reward("srv", &receiver.url, "schedule = []") + &reward("new", "", "");
    let mut rig = Rig::running(&(endpoints + ADMIN));
    rig.publish([vote("a")]);
    rig.wait_for(1, "exhausted");
    rig.stop();
    rig.start();
    rig.cli("replay a");
    wait_until("the second run", || rig.attempts().len() == 2);
    rig.publish([vote_for("new", "b", "Al")]);
    rig.wait_for(1, "skipped");

    let lines = rig.json("log --after 0");
    let expected = ["1 Zoë😊 wrong_secret", "2 Zoë😊 wrong_secret", "1 Al not_configured"];
    assert_eq!(brief(&lines, "run username diagnosis"), expected);
    let (_, first) = rig.api("GET", "attempts?after=0&limit=2", Value::Null);
    let (_, second) = rig.api("GET", &format!("attempts?after={}", first["next"]), Value::Null);
    assert_eq!(first["attempts"], json!(lines[..2]));
    assert_eq!(second, json!({"attempts": lines[2..], "next": null}));
    let database = rig.database();
    let select =
        "SELECT concat_ws(' ', seq, run, username, diagnosis) FROM attempt_log ORDER BY seq";
    let mut select = database.prepare(select).unwrap();
    let in_view: Vec<String> = select.query_map([], |row| row.get(0)).unwrap().flatten().collect();
    assert_eq!(in_view, brief(&lines, "seq run username diagnosis"));

    let journal = rig.daemon().output();
    assert!(journal.contains("server_id=new") && journal.contains("diagnosis=wrong_secret"));
    assert!(!journal.contains("Zoë"));
    assert_eq!(rig.api("POST", "replay?status=exhausted&after=1", Value::Null).0, 400);
}
