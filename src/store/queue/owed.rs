//! What endpoints are owed: the deliveries that have not arrived, and that a replay can still deliver.

use std::collections::{HashMap, HashSet};

use rusqlite::Connection;

use super::backlog::from_backlogs;
use crate::endpoint::Endpoint;
use crate::store::schema::columns::{owed_or_in_doubt_sql, sql};
use crate::store::{Reader, Result, Transaction};
use crate::time::UnixMillis;

#[derive(Clone, Copy, Debug, Default)]
pub struct Owed {
    pub owed: i64,
    /// These are not owed, since they have probably arrived.
    pub in_doubt: i64,
}

/// `is_own` gets a delivery's endpoint, its server and its time, and says whether it counts.
fn count_by_name(
    sql: &Connection,
    only: Option<&str>,
    is_own: impl Fn(&str, Option<&str>, UnixMillis) -> bool,
) -> Result<HashMap<String, Owed>> {
    let names = if only.is_some() { "endpoint = ?" } else { "endpoint IS NOT NULL" };
    let mut select = sql.prepare_cached(&format!(
        "SELECT endpoint, server_id, created_at, reason IS 'in_doubt' FROM deliveries d INDEXED BY deliveries_owed WHERE {} AND {names}",
        owed_or_in_doubt_sql("d")
    ))?;
    let mut found = select.query(rusqlite::params_from_iter(only))?;
    let mut counts = HashMap::<String, Owed>::new();
    while let Some(row) = found.next()? {
        let text = |place| row.get_ref(place).ok()?.as_str().ok();
        let name = text(0).unwrap_or_default();
        if !is_own(name, text(1), row.get(2)?) {
            continue;
        }
        // Looking first saves a copy of the name for each row.
        let count = match counts.get_mut(name) {
            Some(count) => count,
            None => counts.entry(name.into()).or_default(),
        };
        if row.get(3)? { count.in_doubt += 1 } else { count.owed += 1 }
    }
    Ok(counts)
}

fn count_for(sql: &Connection, endpoint: &Endpoint) -> Result<Owed> {
    let is_own = |_: &str, server: Option<&str>, at| endpoint.owns(server, at);
    let counts = count_by_name(sql, Some(&endpoint.name), is_own)?;
    Ok(counts.into_values().next().unwrap_or_default())
}

impl Transaction<'_> {
    pub fn owed_to(&self, endpoint: &Endpoint) -> Result<Owed> {
        count_for(self.sql, endpoint)
    }
}

impl Reader {
    pub fn owed_to(&self, endpoint: &Endpoint) -> Result<Owed> {
        count_for(&self.sql, endpoint)
    }

    /// `is_own` gets a delivery's endpoint, its server and its time, and says whether it counts.
    pub fn owed_by_name(
        &self,
        is_own: impl Fn(&str, Option<&str>, UnixMillis) -> bool,
    ) -> Result<HashMap<String, Owed>> {
        count_by_name(&self.sql, None, is_own)
    }

    /// It reads one row for each.
    pub fn endpoints_with_owed_or_in_doubt(&self) -> Result<HashSet<String>> {
        let mut next = self.sql.prepare_cached(sql!(
            "SELECT min(endpoint) FROM deliveries d INDEXED BY deliveries_owed WHERE {} AND endpoint > ?",
            owed_or_in_doubt_sql("d")
        ))?;
        let mut names = HashSet::new();
        let mut last = String::new();
        while let Some(name) = next.query_row([&last], |row| row.get(0))? {
            last = name;
            names.insert(last.clone());
        }
        Ok(names)
    }

    /// How many of its deliveries are `pending` or `sending`. These need no replay.
    pub fn waiting_for(&self, endpoint: &Endpoint) -> Result<i64> {
        // A former server's deliveries leave the two long lists at once, so their indexes are enough.
        let sql = sql!("SELECT (SELECT count(*) {} AND endpoint = ?1)
          + (SELECT count(*) FROM deliveries INDEXED BY deliveries_offered
                WHERE endpoint = ?1 AND reason = 'awaiting_claim')
          + (SELECT count(*) FROM deliveries INDEXED BY deliveries_unusable
                WHERE endpoint = ?1 AND reason = 'endpoint_unusable' AND (?2 IS NULL OR server_id = ?2))
          + (SELECT count(*) FROM deliveries INDEXED BY deliveries_by_reason
                WHERE reason = 'awaiting_earlier_event' AND endpoint = ?1 AND (?2 IS NULL OR server_id = ?2))
          + (SELECT count(*) FROM deliveries INDEXED BY deliveries_undelivered
                WHERE status = 'sending' AND status <> 'delivered' AND endpoint = ?1 AND NOT one_shot)", from_backlogs());
        let mut count = self.sql.prepare_cached(sql)?;
        Ok(count.query_row((&endpoint.name, &endpoint.server_id), |row| row.get(0))?)
    }
}
