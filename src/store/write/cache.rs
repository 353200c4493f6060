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
    pub backlogs: Backlogs,
    pub silences: Silences,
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

impl Backlogs {
    /// Another process has written, perhaps a replay.
    pub fn reload(&mut self, sql: &Connection) -> Result<()> {
        let mut names = sql.prepare_cached("SELECT endpoint FROM backlogs")?;
        self.announced = names.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?;
        self.needs_scan = true;
        Ok(())
    }
}

#[derive(Default)]
pub struct Silences(pub HashMap<Arc<str>, Silence>);

/// How long an endpoint has been silent, in all and as of its last reply.
#[derive(Clone, Copy)]
pub struct Silence {
    pub total_ms: i64,
    pub at_last_reply_ms: i64,
    pub counted_to: UnixMillis,
}

impl Silences {
    pub fn reload(&mut self, sql: &Connection) -> Result<()> {
        let mut all = sql.prepare_cached(
            "SELECT endpoint, total_ms, at_last_reply_ms, counted_to FROM silences",
        )?;
        let rows = all.query_map([], |row| {
            let (endpoint, total_ms, at_last_reply_ms, counted_to) = row.try_into()?;
            Ok((endpoint, Silence { total_ms, at_last_reply_ms, counted_to }))
        })?;
        self.0 = rows.collect::<rusqlite::Result<_>>()?;
        Ok(())
    }

    pub fn total_ms(&self, endpoint: &str) -> i64 {
        self.0.get(endpoint).map_or(0, |silence| silence.total_ms)
    }
}
