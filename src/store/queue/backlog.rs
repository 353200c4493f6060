//! Each endpoint's backlog: its pending deliveries that wait for nothing but their lane.

use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, params};

use crate::delivery::{Delivery, Reason};
use crate::store::schema::columns::{select_rows, sql};
use crate::store::{Result, StoredDelivery, Transaction};
use crate::time::UnixMillis;

/// Set once the safety copies in the broker have been compared with this log.
pub const COPIES_CHECKED: &str = "copies_checked";

/// The rows of all backlogs, for a statement to go on with `AND`. SQLite refuses it if that is no
/// longer the condition of the index.
pub fn from_backlogs() -> &'static str {
    let others = || Reason::OUTSIDE_BACKLOG.map(|reason| format!("AND reason IS NOT '{reason}'"));
    sql!(
        "FROM deliveries INDEXED BY deliveries_backlog WHERE status = 'pending' {}",
        others().join(" ")
    )
}

/// What is known of a backlog's oldest delivery before its event is read.
pub struct BacklogHead {
    seq: i64,
    pub size: usize,
    pub is_last: bool,
}

/// The delivery whose turn is next.
pub struct OldestInBacklog {
    pub row: StoredDelivery,
    pub ready_at: UnixMillis,
    pub silence_mark: i64,
}

impl Transaction<'_> {
    /// The endpoint's silence so far, which a delivery stores as it joins the backlog.
    pub fn silence_mark(&self, delivery: &Delivery) -> i64 {
        let silence = delivery.endpoint.as_ref().and_then(|name| self.cache.silences.get(name));
        silence.map_or(0, |silence| silence.total_ms)
    }

    /// Makes maintenance look for backlogs, after a change that concerns more than one lane.
    pub fn request_backlog_scan(&mut self) {
        self.cache.backlogs.needs_scan = true;
    }

    pub fn take_scan_request(&mut self) -> bool {
        std::mem::take(&mut self.cache.backlogs.needs_scan)
    }

    /// With no endpoint, it is a replayed message that has yet to be routed.
    pub fn head_of_backlog(&self, endpoint: Option<&str>) -> Result<Option<BacklogHead>> {
        let sql = sql!(
            "SELECT seq {} AND endpoint IS ? ORDER BY silence_mark, seq LIMIT 2",
            from_backlogs()
        );
        self.head(sql, endpoint)
    }

    pub fn head(&self, sql: &str, endpoint: Option<&str>) -> Result<Option<BacklogHead>> {
        let mut select = self.sql.prepare_cached(sql)?;
        let mut seqs = select.query_map([endpoint], |row| row.get::<_, i64>(0))?;
        let Some(seq) = seqs.next().transpose()? else { return Ok(None) };
        let is_last = seqs.next().is_none();
        let size: u32 = self
            .sql
            .prepare_cached("SELECT octet_length(body) FROM deliveries WHERE seq = ?")?
            .query_row([seq], |row| row.get(0))?;
        Ok(Some(BacklogHead { seq, size: size as usize, is_last }))
    }

    pub fn oldest(&self, &BacklogHead { seq, .. }: &BacklogHead) -> Result<OldestInBacklog> {
        let (ready_at, silence_mark) = self
            .sql
            .prepare_cached("SELECT ready_at, silence_mark FROM deliveries WHERE seq = ?")?
            .query_row([seq], |row| Ok(row.try_into().unwrap_or((self.now, 0))))?;
        let row = self
            .sql
            .prepare_cached(select_rows!("WHERE seq = ?"))?
            .query_row([seq], StoredDelivery::read)?;
        Ok(OldestInBacklog { row, ready_at, silence_mark })
    }

    /// Includes backlogs that were announced and are empty now, so that their end is announced too.
    pub fn endpoints_with_backlog(&self) -> Result<Vec<Arc<str>>> {
        let mut names = distinct_endpoints(
            self.sql,
            sql!("SELECT endpoint {} AND endpoint > ? ORDER BY endpoint", from_backlogs()),
        )?;
        names.extend(self.cache.backlogs.announced.iter().cloned());
        names.sort_unstable();
        names.dedup();
        Ok(names)
    }

    pub fn endpoints_with_unusable(&self) -> Result<Vec<Arc<str>>> {
        endpoints_with_unusable(self.sql)
    }

    /// Some of the deliveries that wait for this endpoint to become usable.
    pub fn unusable(&self, endpoint: &str, after_seq: i64) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_unusable
             WHERE reason = 'endpoint_unusable' AND endpoint = ? AND seq > ? ORDER BY seq"
        );
        self.first_batch(sql, params![endpoint, after_seq])
    }

    /// True for a new log and for a restored one, which may lack deliveries that the broker has.
    pub fn may_lack_backlog(&self) -> Result<bool> {
        Ok(self.saved_number(COPIES_CHECKED)?.is_none())
    }

    pub fn note_backlog_is_whole(&self) -> Result<()> {
        self.save_number(COPIES_CHECKED, 1)
    }
}

pub fn endpoints_with_unusable(sql: &Connection) -> Result<Vec<Arc<str>>> {
    distinct_endpoints(
        sql,
        "SELECT endpoint FROM deliveries INDEXED BY deliveries_unusable
         WHERE reason = 'endpoint_unusable' AND endpoint > ? ORDER BY endpoint",
    )
}

/// Skips from one name to the next, so that a long backlog costs no more than a short one.
fn distinct_endpoints(sql: &Connection, after: &str) -> Result<Vec<Arc<str>>> {
    let mut next = sql.prepare_cached(after)?;
    let mut names = Vec::<Arc<str>>::new();
    while let Some(name) =
        next.query_row([names.last().map_or("", |name| name)], |row| row.get(0)).optional()?
    {
        names.push(name);
    }
    Ok(names)
}
