//! What the writer remembers between transactions, so that the usual delivery reads none of it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rusqlite::Connection;

use super::health::Health;
use crate::delivery::DeliveryId;
use crate::store::Result;
use crate::store::index::ids::IdIndex;
use crate::store::index::summary::{Summaries, Table};
use crate::time::UnixMillis;

/// The clock's share of an attempt's seq. No log takes this many lines in a millisecond.
const SEQS_PER_MILLISECOND: i64 = 1024;
/// Leaves room below 2^53, up to which JavaScript reads a number exactly.
const MAX_SEQ_FROM_CLOCK: i64 = 1 << 52;
/// More lines than a power loss or a takeover can drop.
const MIN_LEAP: i64 = 1 << 20;

/// Valid only while every transaction commits, and nobody else writes. After an error it is loaded again.
#[derive(Default)]
pub struct Cache {
    pub last_seq: [i64; 2],
    pub summaries: Summaries,
    /// Changes to `totals` that the open transaction has yet to write.
    pub totals: HashMap<&'static str, i64>,
    pub health: Health,
    pub ids: IdIndex,
    pub names_of_servers: HashMap<String, Arc<[Arc<str>]>>,
    pub has_results_before_restore: bool,
    pub raises_barrier: bool,
    pub backlogs: Backlogs,
    pub silences: HashMap<Arc<str>, Silence>,
    /// The endpoints that have a row in `outages`.
    pub outages: HashSet<Arc<str>>,
    /// Open requests for referral steps that were sent before an earlier step had finished.
    pub sent_before_earlier_step: HashSet<DeliveryId>,
}

#[derive(Default)]
pub struct Backlogs {
    /// Endpoints whose backlog has a notice that it began, and none yet that it drained.
    pub announced: HashSet<Arc<str>>,
    pub needs_scan: bool,
}

/// How long an endpoint has been silent, in all and as of its last reply.
#[derive(Clone, Copy)]
pub struct Silence {
    pub total_ms: i64,
    pub at_last_reply_ms: i64,
    pub counted_to: UnixMillis,
}

impl Cache {
    pub fn load(sql: &Connection) -> Result<Self> {
        let names = |select| -> rusqlite::Result<_> {
            sql.prepare(select)?.query_map([], |row| row.get(0))?.collect()
        };
        let select = "SELECT endpoint, total_ms, at_last_reply_ms, counted_to FROM silences";
        let silence = |row: &rusqlite::Row<'_>| {
            let (endpoint, total_ms, at_last_reply_ms, counted_to) = row.try_into()?;
            Ok((endpoint, Silence { total_ms, at_last_reply_ms, counted_to }))
        };
        let mut cache = Self {
            backlogs: Backlogs {
                announced: names("SELECT endpoint FROM backlogs")?,
                needs_scan: true,
            },
            // A commit that reported a failure may have taken effect.
            raises_barrier: true,
            outages: names("SELECT endpoint FROM outages")?,
            silences: sql
                .prepare(select)?
                .query_map([], silence)?
                .collect::<rusqlite::Result<_>>()?,
            has_results_before_restore: sql
                .prepare("SELECT 1 FROM results_before_restore")?
                .exists([])?,
            ..Self::default()
        };
        for table in Table::BOTH {
            cache.last_seq[table as usize] = highest_seq(sql, table)?;
        }
        cache.leap_past(cache.last_seq[Table::Attempts as usize]);
        cache.ids.load_new_ids(sql)?;
        cache.health.reload_paused(sql)?;
        Ok(cache)
    }

    /// A reader may have seen lines after `seq` that this file lacks, and goes on from the last of those.
    pub fn leap_past(&mut self, seq: i64) {
        let of_clock = UnixMillis::now().0.saturating_mul(SEQS_PER_MILLISECOND);
        let last = &mut self.last_seq[Table::Attempts as usize];
        *last = of_clock.min(MAX_SEQ_FROM_CLOCK).max(seq.saturating_add(MIN_LEAP)).max(*last);
    }
}

/// Pruning may have emptied the table, and a seq is never used twice.
pub fn highest_seq(sql: &Connection, table: Table) -> Result<i64> {
    let select = format!(
        "SELECT max(ifnull((SELECT max(seq) FROM {table}), 0),
            ifnull((SELECT count FROM totals WHERE name = '{table}'), 0))"
    );
    Ok(sql.query_row(&select, [], |row| row.get(0))?)
}
