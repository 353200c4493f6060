//! Counts deliveries by outcome, for a report.

use std::collections::HashMap;

use serde::Serialize;

use crate::delivery::Status;
use crate::named::named_enum;
use crate::store::{Reader, Result};
use crate::time::UnixMillis;

/// Each read is short, because a long one would let the WAL grow.
const ROWS_PER_READ: usize = 32 * 1024;
const MILLIS_A_DAY: i64 = 24 * 3600 * 1000;

named_enum! {
    pub enum Grouping {
        Protocol,
        Endpoint,
        /// Of arrival, in UTC.
        Day,
        Month,
    }
}

#[derive(Debug, Default, Serialize, utoipa::ToSchema)]
pub struct ReportRow {
    /// The protocol, the endpoint, the day or the month. Null for deliveries that have none.
    pub key: Option<String>,
    pub delivered: i64,
    pub given_up: i64,
    pub waiting: i64,
    pub skipped: i64,
    /// How many were delivered at their first attempt.
    pub first_attempt: i64,
    /// Of those that were delivered or given up, from 0 to 1. Null if there are none.
    pub first_attempt_share: Option<f64>,
}

impl Reader {
    /// It leaves out tests, hookhop's own events, and deliveries that others have taken the place of.
    pub fn report(&self, by: Grouping, since: Option<UnixMillis>) -> Result<Vec<ReportRow>> {
        let mut select = self.sql.prepare(&format!(
            "SELECT endpoint, protocol, created_at, status, run = 1 AND attempts <= 1 FROM deliveries
             WHERE seq >= ?1 AND seq < ?1 + {ROWS_PER_READ} AND created_at >= ?2
             AND NOT one_shot AND (reason IS NULL OR reason NOT IN ('rerouted', 'test'))
             AND (event IS NULL OR (event <> 'heart.test' AND event NOT BETWEEN 'hookhop.' AND 'hookhop/'))"
        ))?;
        let former_protocols = self.protocols_by_name()?;
        let mut rows = HashMap::<String, ReportRow>::new();
        let mut day = (i64::MIN, String::new());
        let oldest = "SELECT ifnull(min(seq), 0) FROM deliveries";
        let oldest: i64 = self.sql.query_row(oldest, [], |row| row.get(0))?;
        for start in (oldest..=self.newest()?).step_by(ROWS_PER_READ) {
            let mut found = select.query((start, since.unwrap_or(UnixMillis(i64::MIN))))?;
            while let Some(row) = found.next()? {
                let text = |place| row.get_ref(place).ok()?.as_str().ok();
                let key = match by {
                    Grouping::Endpoint => text(0),
                    Grouping::Protocol => {
                        text(1).or_else(|| Some(former_protocols.get(text(0)?)?.as_str()))
                    }
                    Grouping::Day | Grouping::Month => {
                        let at: UnixMillis = row.get(2)?;
                        if day.0 != at.0 / MILLIS_A_DAY {
                            day = (at.0 / MILLIS_A_DAY, at.to_string());
                        }
                        day.1.get(
                            ..if by == Grouping::Day {
                                "2026-06-01".len()
                            } else {
                                "2026-06".len()
                            },
                        )
                    }
                };
                // No name is empty. Looking first saves a copy of the key for each row.
                let key = key.unwrap_or_default();
                let counts = match rows.get_mut(key) {
                    Some(counts) => counts,
                    None => rows.entry(key.into()).or_default(),
                };
                counts.add(row.get(3)?, row.get(4)?);
            }
        }
        let mut rows: Vec<_> = rows.into_iter().map(|(key, row)| row.finish(key)).collect();
        rows.sort_by(|a, b| a.key.cmp(&b.key));
        Ok(rows)
    }

    /// For rows that have no protocol of their own. A name that has had several is left out.
    fn protocols_by_name(&self) -> Result<HashMap<String, String>> {
        let mut select = self.sql.prepare(
            "SELECT name, protocol FROM names_of_servers GROUP BY name HAVING count(DISTINCT protocol) = 1",
        )?;
        Ok(select.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()?)
    }
}

impl ReportRow {
    fn add(&mut self, status: Status, is_first_attempt: bool) {
        match status {
            Status::Delivered => {
                self.delivered += 1;
                self.first_attempt += i64::from(is_first_attempt);
            }
            Status::Exhausted => self.given_up += 1,
            Status::Skipped => self.skipped += 1,
            Status::Pending | Status::Sending | Status::Failed => self.waiting += 1,
        }
    }

    fn finish(self, key: String) -> Self {
        let ended = self.delivered + self.given_up;
        let first_attempt_share = (ended > 0).then(|| self.first_attempt as f64 / ended as f64);
        Self { key: Some(key).filter(|key| !key.is_empty()), first_attempt_share, ..self }
    }
}
