//! What a write transaction can do with deliveries.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::columns::{self, StoredDelivery, select_rows};
use super::health::Health;
use super::ids::IdIndex;
use super::summary::{Summaries, Table};
use super::{PauseCause, Result};
use crate::delivery::{AttemptEntry, Delivery, DeliveryId, Progress, State, Status, Transition};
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
}

pub struct Transaction<'a> {
    pub(super) sql: &'a Connection,
    pub(super) cache: &'a mut Cache,
    pub now: UnixMillis,
}

impl Transaction<'_> {
    pub fn find(&self, id: DeliveryId) -> Result<Option<StoredDelivery>> {
        self.cache.ids.find(self.sql, id)
    }

    pub fn paused(&self) -> &Arc<HashSet<Arc<str>>> {
        self.cache.health.paused()
    }

    /// Returns false if it was paused already.
    pub fn pause(&mut self, endpoint: &str, by: PauseCause) -> Result<bool> {
        self.cache.health.pause(self.sql, endpoint, by)
    }

    /// Returns false if it was not paused.
    pub fn resume(&mut self, endpoint: &str) -> Result<bool> {
        self.cache.health.resume(self.sql, endpoint)
    }

    pub fn consecutive_failures(&self, endpoint: &str) -> u32 {
        self.cache.health.consecutive_failures(endpoint)
    }

    /// Adds some of the newest ids to their index.
    pub fn write_ids(&mut self) -> Result<()> {
        self.cache.ids.sweep(self.sql)
    }

    /// Writes one missing summary. Returns false when there is none left to write.
    pub fn summarise(&mut self) -> Result<bool> {
        self.cache.summaries.write_next(self.sql, self.cache.last_seq)
    }

    pub fn insert(&mut self, delivery: &Delivery, step: &Transition) -> Result<StoredDelivery> {
        let seq = self.next_seq(Table::Deliveries);
        let event = delivery.event();
        let (sequence, stage) =
            delivery.sequence().map(|(sequence, stage)| (sequence, stage as u8)).unzip();
        let (origin, body) = columns::stored(&delivery.payload)?;
        let State {
            status,
            reason,
            progress,
            confirmed,
            status_code,
            interruptions,
            duplicates,
            overdue_at,
            unusable_since,
            one_shot,
        } = step.state;
        let Progress { run, attempts, copy, not_before } = progress;
        let sql = "INSERT INTO deliveries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)";
        self.sql.prepare_cached(sql)?.execute(params![
            seq,
            delivery.id,
            delivery.endpoint,
            event.map(|event| &event.name),
            event.map(|event| &event.id),
            event.and_then(|event| event.username()),
            sequence,
            stage,
            status,
            reason,
            run,
            attempts,
            copy,
            not_before,
            confirmed,
            status_code,
            interruptions,
            duplicates,
            overdue_at,
            unusable_since,
            one_shot,
            self.now,
            self.now,
            origin,
            body,
        ])?;
        self.cache.ids.remember(self.sql, delivery.id, seq)?;
        self.count(status, 1);
        self.log(
            StoredDelivery { seq, delivery: delivery.clone(), state: step.state },
            &step.entries,
        )
    }

    /// `row` may come from an earlier transaction, if nothing else could change it since.
    pub fn update(&mut self, row: &StoredDelivery, step: &Transition) -> Result<StoredDelivery> {
        if step.state == row.state && step.entries.is_empty() {
            return Ok(row.clone());
        }
        let State {
            status,
            reason,
            progress,
            confirmed,
            status_code,
            interruptions,
            duplicates,
            overdue_at,
            unusable_since,
            ..
        } = step.state;
        let Progress { run, attempts, copy, not_before } = progress;
        let sql = "UPDATE deliveries SET status = ?, reason = ?, run = ?, attempts = ?, copy = ?, not_before = ?, confirmed = ?,
            status_code = ?, interruptions = ?, duplicates = ?, overdue_at = ?, unusable_since = ?, updated_at = ?
            WHERE seq = ? AND id = ?";
        let changed = self.sql.prepare_cached(sql)?.execute(params![
            status,
            reason,
            run,
            attempts,
            copy,
            not_before,
            confirmed,
            status_code,
            interruptions,
            duplicates,
            overdue_at,
            unusable_since,
            self.now,
            row.seq,
            row.delivery.id,
        ])?;
        if changed == 0 {
            // The log was deleted or replaced since `row` was read.
            return match self.find(row.delivery.id)? {
                Some(current) => self.update(&current, step),
                None => self.insert(&row.delivery, step),
            };
        }
        self.count(row.state.status, -1);
        self.count(status, 1);
        self.log(StoredDelivery { state: step.state, ..row.clone() }, &step.entries)
    }

    /// A new run may come with a corrected body.
    pub fn replace_payload(&mut self, row: &mut StoredDelivery, delivery: &Delivery) -> Result<()> {
        if row.delivery == *delivery {
            return Ok(());
        }
        let event = delivery.event();
        let (origin, body) = columns::stored(&delivery.payload)?;
        let sql = "UPDATE deliveries SET event = ?, event_id = ?, username = ?, origin = ?, body = ? WHERE seq = ?";
        let name = event.map(|e| &e.name);
        let id = event.map(|e| &e.id);
        let username = event.and_then(|e| e.username());
        self.sql
            .prepare_cached(sql)?
            .execute(params![name, id, username, origin, body, row.seq])?;
        row.delivery = delivery.clone();
        self.cache.summaries.forget(self.sql, row.seq)
    }

    /// The other unfinished steps of `subject`'s referral: the earlier ones, and the later ones.
    pub fn unfinished_steps(
        &self,
        delivery: &Delivery,
    ) -> Result<(Vec<StoredDelivery>, Vec<StoredDelivery>)> {
        let Some((sequence, stage)) = delivery.sequence() else { return Ok(Default::default()) };
        let sql = select_rows!(
            "WHERE sequence = ? AND overdue_at IS NOT NULL AND stage <> ? ORDER BY stage LIMIT 1000"
        );
        let is_earlier = |row: &StoredDelivery| {
            row.delivery.sequence().is_some_and(|(_, other)| (other as u8) < stage as u8)
        };
        Ok(self.rows(sql, params![sequence, stage as u8])?.into_iter().partition(is_earlier))
    }

    /// An endpoint's parked deliveries that wait for nothing but the endpoint, oldest first.
    pub fn parked(&self, endpoint: &str, limit: usize) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_parked WHERE endpoint = ? AND status = 'pending' AND reason <> 'awaiting_earlier_event' ",
            "ORDER BY seq LIMIT ?"
        );
        self.rows(sql, params![endpoint, limit as i64])
    }

    pub fn endpoints_with_parked(&self) -> Result<Vec<Arc<str>>> {
        let sql = "SELECT endpoint FROM deliveries INDEXED BY deliveries_parked
            WHERE endpoint > ? AND status = 'pending' AND reason <> 'awaiting_earlier_event' ORDER BY endpoint LIMIT 1";
        let mut next = self.sql.prepare_cached(sql)?;
        let mut names = Vec::<Arc<str>>::new();
        while let Some(name) =
            next.query_row([names.last().map_or("", |name| name)], |row| row.get(0)).optional()?
        {
            names.push(name);
        }
        Ok(names)
    }

    /// Unfinished deliveries whose copy or result should be here by now, but for those to `skip`.
    pub fn overdue(
        &self,
        limit: usize,
        skip: impl Fn(&Delivery) -> bool,
    ) -> Result<Vec<StoredDelivery>> {
        let queries = [
            select_rows!(
                "INDEXED BY deliveries_undelivered WHERE status = 'sending' AND status <> 'delivered' AND overdue_at <= ?"
            ),
            select_rows!(
                "INDEXED BY deliveries_waiting WHERE (status = 'pending' OR status = 'failed') AND overdue_at <= ?"
            ),
        ];
        let mut found = Vec::new();
        for sql in queries {
            let mut statement = self.sql.prepare_cached(sql)?;
            let rows = statement.query_map([self.now], columns::row)?;
            for row in rows
                .filter(|row| !row.as_ref().is_ok_and(|row| skip(&row.delivery)))
                .take(limit - found.len())
            {
                found.push(row?);
            }
        }
        Ok(found)
    }

    fn rows(&self, sql: &str, params: impl Params) -> Result<Vec<StoredDelivery>> {
        Ok(self
            .sql
            .prepare_cached(sql)?
            .query_map(params, columns::row)?
            .collect::<rusqlite::Result<_>>()?)
    }

    fn log(&mut self, row: StoredDelivery, entries: &[AttemptEntry]) -> Result<StoredDelivery> {
        for entry in entries {
            let seq = self.next_seq(Table::Attempts);
            let detail = &entry.detail;
            self.sql
                .prepare_cached(
                    "INSERT INTO attempts VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                )?
                .execute(params![
                    seq,
                    row.seq,
                    self.now,
                    entry.run,
                    entry.attempt,
                    entry.status,
                    entry.reason,
                    detail.status_code,
                    detail.duration_ms,
                    detail.response,
                    detail.error,
                    detail.cause,
                    detail.location,
                    detail.clock_skew_s,
                ])?;
            self.cache.health.observe(self.sql, self.now, row.delivery.endpoint.as_ref(), entry)?;
        }
        Ok(row)
    }

    fn next_seq(&mut self, table: Table) -> i64 {
        self.cache.last_seq[table as usize] += 1;
        self.cache.last_seq[table as usize]
    }

    pub(super) fn count(&mut self, status: Status, change: i64) {
        // Those are few enough to count when asked, which saves a page write before each request.
        if status != Status::Sending {
            *self.cache.totals.entry(status.into()).or_default() += change;
        }
    }

    pub(super) fn write_totals(&mut self) -> Result<()> {
        let sql = "INSERT INTO totals VALUES (?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count";
        for change in self.cache.totals.drain().filter(|(_, change)| *change != 0) {
            self.sql.prepare_cached(sql)?.execute(change)?;
        }
        Ok(())
    }
}
