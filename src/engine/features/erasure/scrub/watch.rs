//! Scrubs the log after each erasure and after pruning.

use std::path::Path;
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::pass::Scrubber;
use crate::engine::features::erasure::ERASURES;
use crate::store::Result;
use crate::store::schema::file;
use crate::store::write::retention::PRUNED;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// A pass reads the whole file, so pruning alone starts one only after a rest of this many times the last.
const REST_FACTOR: u32 = 10;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Removals {
    erased: i64,
    pruned: i64,
}

/// For a thread of its own. The first pass makes up for one that a stop has cut short.
pub fn scrub_forever(log: &Path) -> ! {
    let mut scrubber = Scrubber::new(log);
    let mut done = Removals::default();
    let mut rested_at = Instant::now();
    let mut has_warned = false;
    loop {
        std::thread::sleep(POLL_INTERVAL);
        // Whoever writes the log reports its faults.
        let Ok(removals) = file::open_to_read(log).and_then(|sql| count_removals(&sql)) else {
            continue;
        };
        let started = Instant::now();
        if removals == done || (removals.erased == done.erased && started < rested_at) {
            continue;
        }
        match scrubber.scrub() {
            Ok(()) => {
                let took = started.elapsed();
                if removals.erased != done.erased {
                    tracing::info!(
                        took_ms = took.as_millis() as u64,
                        "erased players are gone from the log's files"
                    );
                }
                (done, rested_at, has_warned) =
                    (removals, Instant::now() + took * REST_FACTOR, false);
            }
            Err(error) => {
                if !std::mem::replace(&mut has_warned, true) {
                    let problem = error.problem("scrub", log).what;
                    tracing::warn!(
                        "erased or pruned players stay in unused bytes for now, and hookhop tries again: {problem}"
                    );
                }
                std::thread::sleep(RETRY_PAUSE);
            }
        }
    }
}

fn count_removals(sql: &Connection) -> Result<Removals> {
    let select = "SELECT ifnull(sum(count), 0) FROM totals WHERE name = ?";
    let total = |name| sql.query_row(select, [name], |row| row.get(0));
    Ok(Removals { erased: total(ERASURES)?, pruned: total(PRUNED)? })
}
