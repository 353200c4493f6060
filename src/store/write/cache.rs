//! What the writer remembers between transactions, so that the usual delivery reads none of it.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rusqlite::Connection;

use super::health::Health;
use crate::delivery::DeliveryId;
use crate::store::Result;
use crate::store::index::ids::IdIndex;
use crate::store::index::summary::Summaries;
use crate::time::UnixMillis;

/// Valid only while every transaction commits. After an error the whole store is opened again.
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
    pub held_after_seq: Option<i64>,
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
    /// For a start, and after another process has written: perhaps a pause, a replay or an erasure.
    pub fn reload(&mut self, sql: &Connection) -> Result<()> {
        let names = |select| -> rusqlite::Result<_> {
            sql.prepare_cached(select)?.query_map([], |row| row.get(0))?.collect()
        };
        self.backlogs =
            Backlogs { announced: names("SELECT endpoint FROM backlogs")?, needs_scan: true };
        self.held_after_seq = Some(0);
        self.outages = names("SELECT endpoint FROM outages")?;
        let select = "SELECT endpoint, total_ms, at_last_reply_ms, counted_to FROM silences";
        let silence = |row: &rusqlite::Row<'_>| {
            let (endpoint, total_ms, at_last_reply_ms, counted_to) = row.try_into()?;
            Ok((endpoint, Silence { total_ms, at_last_reply_ms, counted_to }))
        };
        self.silences =
            sql.prepare_cached(select)?.query_map([], silence)?.collect::<rusqlite::Result<_>>()?;
        self.has_results_before_restore =
            sql.prepare_cached("SELECT 1 FROM results_before_restore")?.exists([])?;
        self.summaries = Summaries::default();
        self.ids.load_new_ids(sql)?;
        self.health.servers.clear();
        self.names_of_servers.clear();
        self.health.reload_paused(sql)
    }
}
