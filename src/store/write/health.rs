//! Each endpoint's last result, and the counts behind the chart. They are advisory, and so are
//! written only a few times a second, which saves a page write for each delivery.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusqlite::{Connection, OptionalExtension, params};

use crate::delivery::diagnosis::Code;
use crate::delivery::{AttemptEntry, Reason, Status};
use crate::event::Event;
use crate::store::Result;
use crate::store::schema::columns::StoredDelivery;
use crate::time::UnixMillis;

const WRITE_EVERY: Duration = Duration::from_millis(200);
const MAX_ENDPOINTS_PER_WRITE: usize = 256;

#[derive(Default)]
pub struct Health {
    pub paused: Arc<HashSet<Arc<str>>>,
    /// Some of the column `for_server`.
    pub servers: HashMap<Arc<str>, String>,
    endpoints: HashMap<Arc<str>, Results>,
    unwritten: VecDeque<Arc<str>>,
    activity: HashMap<(i64, Status), i64>,
    written_at: Option<Instant>,
}

#[derive(Default)]
struct Results {
    consecutive_failures: u32,
    /// The last result, until it is written.
    unwritten: Option<LastResult>,
    /// The same for the last attempt that was no test.
    unwritten_real_attempt: Option<i64>,
}

struct LastResult {
    at: UnixMillis,
    attempt_seq: i64,
    status: Status,
    status_code: Option<u16>,
    diagnosis: Option<Code>,
}

impl Health {
    pub fn reload_paused(&mut self, sql: &Connection) -> Result<()> {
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

    pub fn forget(&mut self, endpoint: &str) {
        self.endpoints.remove(endpoint);
    }

    /// Valid once a result for `endpoint` has been logged.
    pub fn consecutive_failures(&self, endpoint: &str) -> u32 {
        self.endpoints.get(endpoint).map_or(0, |results| results.consecutive_failures)
    }

    pub fn observe(
        &mut self,
        sql: &Connection,
        now: UnixMillis,
        row: &StoredDelivery,
        attempt_seq: i64,
        entry: &AttemptEntry,
    ) -> Result<()> {
        if row.state.is_in_totals() {
            *self.activity.entry((now.seconds() / 60, entry.status)).or_default() += 1;
        }
        let Some(name) = &row.delivery.endpoint else { return Ok(()) };
        let server = self.servers.get(name).filter(|server| !server.is_empty());
        if server.is_some_and(|server| row.delivery.server_id() != Some(server)) {
            // The name went to another server while this request was open.
            return Ok(());
        }
        if entry.attempt.is_none()
            && matches!(entry.reason, Some(Reason::NoUsername | Reason::Rejected))
        {
            // That is no failure of the endpoint's, but its owner must hear of it.
            if let Some(results) = self.endpoints.get_mut(name) {
                results.unwritten_real_attempt = None;
            }
            let note = "UPDATE endpoints SET last_real_attempt = ? WHERE name = ?";
            sql.prepare_cached(note)?.execute((attempt_seq, name))?;
        }
        // Skips and interruptions say nothing of the endpoint.

        if entry.attempt.is_none() || entry.reason == Some(Reason::Interrupted) {
            return Ok(());
        }
        let is_new = !self.endpoints.contains_key(name);
        let results = self.endpoints.entry(name.clone()).or_default();
        let is_delivered = entry.status == Status::Delivered;
        if is_delivered && !entry.detail.diagnosis.is_some_and(Code::is_suspect) {
            results.consecutive_failures = 0;
        } else if entry.attempt > Some(row.state.progress.attempts)
            && entry.detail.status_code == Some(429)
        {
            // A pause that the receiver asked for is no failure.
            return Ok(());
        } else {
            if is_new {
                let mut stored = sql
                    .prepare_cached("SELECT consecutive_failures FROM endpoints WHERE name = ?")?;
                results.consecutive_failures =
                    stored.query_row([name], |row| row.get(0)).optional()?.unwrap_or(0);
            }
            // A suspect reply is neither a success nor a failure.
            results.consecutive_failures =
                results.consecutive_failures.saturating_add((!is_delivered).into());
        }
        if !row.state.one_shot && !row.delivery.event().is_some_and(Event::is_test) {
            results.unwritten_real_attempt = Some(attempt_seq);
        }
        let is_mute = entry.reason == Some(Reason::Unconfirmed);
        let last = LastResult {
            at: now,
            attempt_seq,
            status: entry.status,
            status_code: entry.detail.status_code,
            diagnosis: entry.detail.diagnosis.or(is_mute.then_some(Code::SuccessNotDefined)),
        };
        if results.unwritten.replace(last).is_none() {
            self.unwritten.push_back(name.clone());
        }
        Ok(())
    }

    pub fn write_if_due(&mut self, sql: &Connection) -> Result<()> {
        if self.written_at.is_some_and(|at| at.elapsed() < WRITE_EVERY) {
            return Ok(());
        }
        self.write(sql, MAX_ENDPOINTS_PER_WRITE)
    }

    pub fn write(&mut self, sql: &Connection, max_endpoints: usize) -> Result<()> {
        if self.activity.is_empty() && self.unwritten.is_empty() {
            return Ok(());
        }
        self.written_at = Some(Instant::now());
        let mut add = sql.prepare_cached("INSERT INTO activity (minute, status, count) VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count")?;
        for ((minute, status), count) in self.activity.drain() {
            add.execute(params![minute, status, count])?;
        }
        let mut save = sql.prepare_cached(
            "INSERT INTO endpoints (name, consecutive_failures, last_at, last_status, last_status_code,
                last_diagnosis, last_attempt, last_real_attempt) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)
             ON CONFLICT DO UPDATE SET consecutive_failures = ?2, last_at = ?3, last_status = ?4,
                last_status_code = ?5, last_diagnosis = ?6, last_attempt = ?7,
                last_real_attempt = ifnull(?8, last_real_attempt)",
        )?;
        let count = self.unwritten.len().min(max_endpoints);
        for name in self.unwritten.drain(..count) {
            let Some(results) = self.endpoints.get_mut(&name) else { continue };
            let Some(last) = results.unwritten.take() else { continue };
            save.execute(params![
                name,
                results.consecutive_failures,
                last.at,
                last.status,
                last.status_code,
                last.diagnosis,
                last.attempt_seq,
                results.unwritten_real_attempt.take()
            ])?;
        }
        Ok(())
    }
}
