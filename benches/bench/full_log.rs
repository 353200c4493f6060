//! A log that already holds five million attempts, and how fast it answers.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crate::drain::real_vote;
use crate::report::Report;
use crate::support::client::get;
use crate::support::*;

const ROWS: usize = 5_000_000;

/// Links the full log into `rig`, and returns how many deliveries it holds.
pub fn attach(rig: &Rig) -> usize {
    static LOG: OnceLock<std::path::PathBuf> = OnceLock::new();
    std::os::unix::fs::symlink(LOG.get_or_init(build), rig.path("hookhop.db")).unwrap();
    // Back into the page cache, which the last round's queries have emptied.
    let mut file = std::fs::File::open(rig.path("hookhop.db")).unwrap();
    std::io::copy(&mut file, &mut std::io::sink()).unwrap();
    rig.count("delivered")
}

/// Multiplies one real delivery, over the past 58 days, 10,000 endpoints and 100,000 players.
fn build() -> std::path::PathBuf {
    eprintln!("building a log of {ROWS} attempts");
    let mut rig = Rig::new();
    let receiver = Receiver::always(200);
    // The broker's folder is deleted when the benchmark ends.
    let path = Broker::shared().scratch().join("full.db");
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
         WITH RECURSIVE n(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM n WHERE i < {ROWS})
         INSERT INTO deliveries SELECT i, lower(hex(randomblob(12))), 's' || (i * 7919 % 10000), event, lower(hex(randomblob(18))),
             'Player' || abs(random() % 100000), sequence, stage, status, reason, run, attempts, copy, not_before, confirmed, status_code,
             interruptions, duplicates, overdue_at, unusable_since, one_shot, created_at - ({ROWS} - i) * 1000, updated_at - ({ROWS} - i) * 1000, origin,
            CAST(replace(body, '\"s0\"', '\"s' || (i * 7919 % 10000) || '\"') AS BLOB), redelivered, ready_at, silence_mark FROM (SELECT * FROM deliveries LIMIT 1), n;
         INSERT INTO attempts (seq, delivery, at, run, attempt, status, status_code, duration_ms, response)
             SELECT seq, seq, updated_at, 1, 1, status, 200, 20, 'ok' FROM deliveries WHERE seq > 1;
         INSERT OR IGNORE INTO ids SELECT key_of(id), seq FROM deliveries;
         REPLACE INTO totals VALUES ('ids', {ROWS});
         REPLACE INTO activity SELECT at / 60000, 'delivered', count(*) FROM attempts GROUP BY 1;
         UPDATE totals SET count = {ROWS} WHERE name = 'delivered'; PRAGMA journal_mode = WAL;"
    ))
    .unwrap();
    rig.start();
    let summaries = || {
        log.query_row("SELECT count(*) FROM summaries", [], |row| row.get::<_, u32>(0)).unwrap()
            as usize
    };
    wait_up_to(Duration::from_secs(900), "the summaries", || {
        (summaries() == 2 * (ROWS / 1024)).then_some(())
    });
    rig.stop();
    path
}

/// Each query runs while votes keep arriving at about 1,000 a second: first with the log dropped
/// from the page cache, and then again.
pub fn time_queries(rig: &Rig, report: &mut Report) {
    let sql = "SELECT event_id FROM deliveries WHERE seq = 7";
    let old_event: String = rig.database().query_row(sql, [], |row| row.get(0)).unwrap();
    let admin = rig.admin();
    let show = format!("show {old_event}");
    let commands = [
        ("log", "log"),
        ("show, by an old event id", &show),
        ("status", "status"),
        ("log --user", "log --user player4242"),
        ("deliveries --user, no match", "deliveries --user nobody"),
        ("deliveries --status, no match", "deliveries --status exhausted"),
    ];
    let pages = [("the page", ""), ("the page, searching for a player", "user=player777")];
    let file = std::fs::File::open(rig.path("hookhop.db")).unwrap();
    let before = rig.count("delivered");
    std::thread::scope(|scope| {
        let load = scope.spawn(|| crate::latency::pace(rig, 6000, 1000, |_| real_vote(0)));
        let mut time = |name: &str, query: &dyn Fn()| {
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
            for cache in ["cold", "warm"] {
                let start = Instant::now();
                query();
                let took = start.elapsed().as_secs_f64() * 1e3;
                report.add("full-log", &format!("{name}, {cache}, ms"), took);
            }
        };
        commands.into_iter().for_each(|(name, arguments)| time(name, &|| drop(rig.cli(arguments))));
        for (name, filter) in pages {
            let paths = [
                "".into(),
                "app.js".into(),
                "api/status".into(),
                "api/activity".into(),
                format!("api/deliveries?{filter}"),
            ];
            time(name, &|| {
                paths.iter().for_each(|path: &String| drop(get(&format!("{admin}{path}"))))
            });
        }
        load.join().unwrap();
    });
    rig.wait_for(before + 6000, "delivered");
}
