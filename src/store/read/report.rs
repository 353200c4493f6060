//! Counts deliveries by outcome, for a report.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::named::named_enum;
use crate::store::schema::columns::PROTOCOL_SQL;
use crate::store::{Reader, Result};
use crate::time::UnixMillis;

/// Each read is short, because a long one would let the WAL grow.
const ROWS_PER_READ: i64 = 32 * 1024;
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
        let day = format!("created_at / {MILLIS_A_DAY}");
        let date = |format| format!("strftime('{format}', {day} * 86400, 'unixepoch')");
        let (key, group) = match by {
            Grouping::Protocol if self.format < 3 => ("NULL".into(), "1"),
            Grouping::Protocol => (PROTOCOL_SQL.into(), "1"),
            Grouping::Endpoint => ("endpoint".into(), "1"),
            Grouping::Day => (date("%Y-%m-%d"), &*day),
            Grouping::Month => (date("%Y-%m"), &*day),
        };
        let mut select = self.sql.prepare(&format!(
            "SELECT {key}, sum(status = 'delivered'), sum(status = 'exhausted'), sum(status = 'skipped'),
                count(*), sum(status = 'delivered' AND run = 1 AND attempts <= 1)
             FROM deliveries d WHERE seq BETWEEN ?1 AND ?1 + {ROWS_PER_READ} - 1 AND created_at >= ?2
             AND NOT one_shot AND ifnull(reason, '') NOT IN ('rerouted', 'test')
             AND (event IS NULL OR (event <> 'heart.test' AND substr(event, 1, 8) <> 'hookhop.'))
             GROUP BY {group}"
        ))?;
        let mut next = self.sql.prepare("SELECT min(seq) FROM deliveries WHERE seq >= ?")?;
        let mut rows = BTreeMap::<Option<String>, ReportRow>::new();
        let mut from = 0;
        let newest = self.newest()?;
        while let Some(start) =
            next.query_row([from], |row| row.get::<_, Option<i64>>(0))?.filter(|seq| *seq <= newest)
        {
            let since = since.unwrap_or(UnixMillis(i64::MIN));
            for counts in select.query_map((start, since), |row| row.try_into())? {
                let (key, delivered, given_up, skipped, all, first_attempt): (
                    _,
                    i64,
                    i64,
                    i64,
                    i64,
                    i64,
                ) = counts?;
                let row = rows.entry(key).or_default();
                row.delivered += delivered;
                row.given_up += given_up;
                row.skipped += skipped;
                row.waiting += all - delivered - given_up - skipped;
                row.first_attempt += first_attempt;
            }
            from = start + ROWS_PER_READ;
        }
        let finish = |(key, row): (_, ReportRow)| {
            let ended = row.delivered + row.given_up;
            let share = (ended > 0).then(|| row.first_attempt as f64 / ended as f64);
            ReportRow { key, first_attempt_share: share, ..row }
        };
        Ok(rows.into_iter().map(finish).collect())
    }
}
