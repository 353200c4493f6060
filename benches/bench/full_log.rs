//! A log that already holds five million attempts, and how fast it answers.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use crate::registry::{millis, while_flooded};
use crate::report::{Report, percentile};
use crate::samples::real_vote;
use crate::support::client::{call, fetch, get, get_json};
use crate::support::*;

const ROWS: usize = 5_000_000;

/// Links the full log into `rig`.
fn attach(rig: &Rig) {
    static LOG: OnceLock<std::path::PathBuf> = OnceLock::new();
    std::os::unix::fs::symlink(LOG.get_or_init(|| build(ROWS)), rig.path("hookhop.db")).unwrap();
    // Back into the page cache, which the last round's queries have emptied.
    let mut file = std::fs::File::open(rig.path("hookhop.db")).unwrap();
    std::io::copy(&mut file, &mut std::io::sink()).unwrap();
}

/// Multiplies one real delivery, over as many past seconds, 10,000 endpoints and 100,000 players.
pub fn build(rows: usize) -> std::path::PathBuf {
    eprintln!("building a log of {rows} attempts");
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    // The broker's folder is deleted when the benchmark ends.
    let path = Broker::shared().scratch().join(format!("log-{}.db", fastrand::u32(..)));
    rig.configure(&format!(
        "{}[audit]\npath = '{}'",
        reward("s0", &receiver.url, ""),
        path.display()
    ))
    .start();
    rig.publish([real_vote(0)]);
    receiver.wait_for(1);
    rig.finish();
    let log = rusqlite::Connection::open(&path).unwrap();
    let key = |call: &mut rusqlite::functions::Context<'_>| {
        Ok(i64::from_str_radix(&call.get::<String>(0)?[..12], 16).unwrap() << 16 >> 16)
    };
    log.create_scalar_function("key_of", 1, Default::default(), key).unwrap();
    log.execute_batch(&format!(
        "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -1000000;
         WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
         INSERT INTO deliveries (seq, id, endpoint, event, event_id, username, sequence, stage, status, reason, run, attempts, copy, not_before,
             confirmed, status_code, interruptions, duplicates, overdue_at, unusable_since, one_shot, created_at, updated_at, origin, body)
         SELECT i, lower(hex(randomblob(12))), 's' || (i * 7919 % 10000), event, lower(hex(randomblob(18))),
             'Player' || abs(random() % 100000), sequence, stage, status, reason, run, attempts, copy, not_before, confirmed, status_code,
             interruptions, duplicates, overdue_at, unusable_since, one_shot, created_at - ({rows} - i) * 1000, updated_at - ({rows} - i) * 1000, origin,
            CAST(replace(body, '\"s0\"', '\"s' || (i * 7919 % 10000) || '\"') AS BLOB) FROM (SELECT * FROM deliveries LIMIT 1), n;
         UPDATE attempts SET seq = 1;
         INSERT INTO attempts (seq, delivery, at, run, attempt, status, status_code, duration_ms, response)
             SELECT seq, seq, updated_at, 1, 1, status, 200, 20, 'ok' FROM deliveries WHERE seq > 1;
         INSERT OR IGNORE INTO ids (key, seq) SELECT key_of(id), seq FROM deliveries;
         REPLACE INTO totals (name, count) VALUES ('ids', {rows});
         REPLACE INTO activity (minute, status, count) SELECT at / 60000, 'delivered', count(*) FROM attempts GROUP BY 1;
         UPDATE totals SET count = {rows} WHERE name = 'delivered'; PRAGMA journal_mode = WAL;"
    ))
    .unwrap();
    rig.start();
    let summaries = || {
        log.query_row("SELECT count(*) FROM summaries", [], |row| row.get::<_, u32>(0)).unwrap()
            as usize
    };
    wait_up_to(Duration::from_secs(900), "the summaries", || {
        (summaries() >= 2 * (rows / 1024)).then_some(())
    });
    rig.stop();
    path
}

/// With 10,000 endpoints. Each query runs while votes keep arriving at about 1,000 a second: first
/// with the log dropped from the page cache, and then again.
pub fn time_queries(report: &mut Report) {
    let mut rig = Rig::new();
    attach(&rig);
    let [receiver, measured] = [200, 200].map(Receiver::always);
    rig.write(
        "all.inc",
        crate::samples::endpoints(&vec![receiver.url.clone(); 10_000], "")
            + &reward("srv", &measured.url, ""),
    );
    rig.configure(&format!("{ADMIN}{FOR_OWNERS}")).start();
    rig.publish((0..10_000).map(real_vote));
    receiver.wait_for(10_000);
    let old_event: String = rig
        .database()
        .query_row("SELECT event_id FROM deliveries WHERE seq = 7", [], |row| row.get(0))
        .unwrap();
    let show = format!("show {old_event}");
    let commands = [
        "status",
        "log",
        &show,
        "log --user player4242",
        "deliveries --user nobody",
        "log --endpoint s77",
        "log --server-id s77",
        "deliveries --token none",
        "deliveries --reason not_verified",
        "deliveries --status exhausted",
        "log --search er4242",
        "log --search nobody",
    ];
    let [admin, portal] = [rig.admin(), rig.portal()];
    let token =
        rig.api("POST", "endpoints/s77/links", Value::Null).1["token"].as_str().unwrap().to_owned();
    let own = rig.json("deliveries -n 1 --endpoint s77")[0]["id"].as_str().unwrap().to_owned();
    let views = [
        "endpoint",
        "deliveries",
        "deliveries?search=er4242",
        "deliveries?status=exhausted",
        &format!("deliveries/{own}"),
    ]
    .map(|path| format!("{portal}api/{path}"));
    let file = std::fs::File::open(rig.path("hookhop.db")).unwrap();
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                crate::latency::pace(&rig, 1000, 1000, |_| real_vote(0));
            }
        });
        let mut time = |name: &str, query: &dyn Fn()| {
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            report.add("queries", &format!("{name}, cold, ms"), millis(query));
            report.add(
                "queries",
                &format!("{name}, warm, ms"),
                percentile((0..3).map(|_| millis(query)).collect(), 0.5),
            );
        };
        for arguments in commands {
            time(&arguments.replace(&old_event, "OLD_EVENT_ID"), &|| drop(rig.cli(arguments)));
        }
        time("the page", &|| {
            get(&admin);
            for path in ["status", "activity", "deliveries"] {
                get_json(&format!("{admin}api/{path}"));
            }
        });
        // The last of these has the leap of the daemon's start in it.
        for after in [0, ROWS / 2, ROWS - 500] {
            let url = format!("{admin}api/attempts?limit=1000&after={after}");
            let key = format!("Bearer {TOKEN}");
            time(&format!("1,000 lines of the feed after {after}"), &|| {
                assert_eq!(fetch("GET", &url, &[("authorization", &key)], None).0, 200)
            });
        }
        for url in &views {
            time(&url.replace(&portal, "portal ").replace(&own, "ID"), &|| {
                assert_eq!(call("GET", url, &token, Value::Null).0, 200)
            });
        }
        is_done.store(true, SeqCst);
    });
    let (delays, requests) =
        while_flooded(&views, &token, || crate::latency::delays(&rig, &measured, 10_000, 1000));
    report.add(
        "queries",
        "deliveries while 50 clients flood the portal, p99, ms",
        percentile(delays, 0.99),
    );
    report.add("queries", "portal requests meanwhile", requests as f64);
    rig.finish();
}

/// Each runs while 1,000 votes a second are delivered, beside an endpoint whose waits are measured.
pub fn time_support_desk(report: &mut Report) {
    let mut rig = Rig::new();
    attach(&rig);
    let [receiver, neighbour] = [200, 200].map(Receiver::always);
    rig.configure(&(reward("s0", &receiver.url, "") + &reward("srv", &neighbour.url, ""))).start();
    let player = format!("Player{}", fastrand::u32(..100_000));
    let is_done = AtomicBool::new(false);
    let scrubs = || rig.daemon().output().matches("erased players are gone").count();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(SeqCst) {
                crate::latency::pace(&rig, 1000, 1000, |_| real_vote(0));
            }
        });
        let mut time = |name: &str, work: &dyn Fn()| {
            let took = std::cell::Cell::new(0.0);
            let delays =
                crate::latency::neighbours_delays(&rig, &neighbour, &|| took.set(millis(work)));
            report.add("support", &format!("{name}, ms"), took.get());
            report.add(
                "support",
                &format!("{name}, longest wait of a vote, ms"),
                percentile(delays, 1.0),
            );
        };
        time("export", &|| assert!(rig.cli(&format!("export --user {player}")).contains(&player)));
        for by in ["protocol", "endpoint", "month"] {
            time(&format!("report by {by}"), &|| drop(rig.cli(&format!("report --by {by}"))));
        }
        let before = scrubs();
        time("erase", &|| drop(rig.cli(&format!("erase --user {player} --yes"))));
        time("clearing the bytes", &|| wait_until("the scrub", || scrubs() > before));
        is_done.store(true, SeqCst);
    });
    rig.finish();
}
