//! Each endpoint's pause and last result, and the counts behind the chart.
//!
//! A pause is written at once. The rest is advisory and is written a few times a second, which
//! saves a page write for each delivery.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension, params};
use serde::Serialize;

use super::{Result, Transaction};
use crate::delivery::{AttemptEntry, Reason, Status};
use crate::time::UnixMillis;

const WRITE_EVERY: Duration = Duration::from_millis(200);
const MAX_ENDPOINTS_PER_WRITE: usize = 256;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Serialize,
    strum::Display,
    strum::EnumString,
    strum::IntoStaticStr,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum PauseCause {
    Operator,
    /// `pause_after_failures`.
    Failures,
    /// A 410.
    Gone,
}

#[derive(Default)]
pub struct Health {
    paused: Arc<HashSet<Arc<str>>>,
    endpoints: HashMap<Arc<str>, Results>,
    unwritten: VecDeque<Arc<str>>,
    activity: HashMap<(i64, Status), i64>,
    written_at: Option<Instant>,
}

#[derive(Default)]
struct Results {
    consecutive_failures: u32,
    /// The last result, until it is written.
    unwritten: Option<(UnixMillis, Status, Option<u16>)>,
}

impl Health {
    pub(super) fn reload_paused(&mut self, sql: &Connection) -> Result<()> {
        let mut names =
            sql.prepare_cached("SELECT name FROM endpoints WHERE paused_by IS NOT NULL")?;
        let paused: HashSet<_> =
            names.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?;
        for resumed in self.paused.difference(&paused) {
            self.endpoints.entry(resumed.clone()).or_default().consecutive_failures = 0;
        }
        self.paused = Arc::new(paused);
        Ok(())
    }
}

impl Transaction<'_> {
    pub fn paused(&self) -> &Arc<HashSet<Arc<str>>> {
        &self.cache.health.paused
    }

    /// Returns false if it was paused already.
    pub fn pause(&mut self, endpoint: &str, by: PauseCause) -> Result<bool> {
        let sql = "INSERT INTO endpoints (name, paused_by) VALUES (?, ?)
            ON CONFLICT DO UPDATE SET paused_by = excluded.paused_by WHERE paused_by IS NULL";
        self.change_pause(sql, params![endpoint, by])
    }

    /// Returns false if it was not paused.
    pub fn resume(&mut self, endpoint: &str) -> Result<bool> {
        let sql = "UPDATE endpoints SET paused_by = NULL, consecutive_failures = 0 WHERE name = ? AND paused_by IS NOT NULL";
        self.change_pause(sql, params![endpoint])
    }

    fn change_pause(&mut self, sql: &str, params: &[&dyn rusqlite::ToSql]) -> Result<bool> {
        let changed = self.sql.prepare_cached(sql)?.execute(params)? > 0;
        if changed {
            self.cache.health.reload_paused(self.sql)?;
        }
        Ok(changed)
    }

    /// Valid once a result for `endpoint` has been logged.
    pub fn consecutive_failures(&self, endpoint: &str) -> u32 {
        self.cache.health.endpoints.get(endpoint).map_or(0, |results| results.consecutive_failures)
    }

    pub(super) fn observe(
        &mut self,
        endpoint: Option<&Arc<str>>,
        entry: &AttemptEntry,
    ) -> Result<()> {
        let health = &mut self.cache.health;
        *health.activity.entry((self.now.seconds() / 60, entry.status)).or_default() += 1;
        // Skips and interruptions say nothing of the endpoint.
        let Some(name) = endpoint
            .filter(|_| entry.attempt.is_some() && entry.reason != Some(Reason::Interrupted))
        else {
            return Ok(());
        };
        let is_new = !health.endpoints.contains_key(name);
        let results = health.endpoints.entry(name.clone()).or_default();
        if entry.status == Status::Delivered {
            results.consecutive_failures = 0;
        } else {
            if is_new {
                let mut stored = self
                    .sql
                    .prepare_cached("SELECT consecutive_failures FROM endpoints WHERE name = ?")?;
                results.consecutive_failures =
                    stored.query_row([name], |row| row.get(0)).optional()?.unwrap_or(0);
            }
            results.consecutive_failures = results.consecutive_failures.saturating_add(1);
        }
        if results.unwritten.replace((self.now, entry.status, entry.detail.status_code)).is_none() {
            health.unwritten.push_back(name.clone());
        }
        Ok(())
    }

    /// `all` is for the last transaction before an exit.
    pub(super) fn write_health(&mut self, all: bool) -> Result<()> {
        let health = &mut self.cache.health;
        let is_idle = health.activity.is_empty() && health.unwritten.is_empty();
        if is_idle || (!all && health.written_at.is_some_and(|at| at.elapsed() < WRITE_EVERY)) {
            return Ok(());
        }
        health.written_at = Some(Instant::now());
        let mut add = self.sql.prepare_cached("INSERT INTO activity VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count")?;
        for ((minute, status), count) in health.activity.drain() {
            add.execute(params![minute, status, count])?;
        }
        let mut save = self.sql.prepare_cached(
            "INSERT INTO endpoints VALUES (?1, NULL, ?2, ?3, ?4, ?5)
             ON CONFLICT DO UPDATE SET consecutive_failures = ?2, last_at = ?3, last_status = ?4, last_status_code = ?5",
        )?;
        let count =
            health.unwritten.len().min(if all { usize::MAX } else { MAX_ENDPOINTS_PER_WRITE });
        for name in health.unwritten.drain(..count) {
            let Some(results) = health.endpoints.get_mut(&name) else { continue };
            let Some((at, status, code)) = results.unwritten.take() else { continue };
            save.execute(params![name, results.consecutive_failures, at, status, code])?;
        }
        Ok(())
    }
}
