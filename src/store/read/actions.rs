//! Reads the record of actions.

use serde::Serialize;

use crate::store::{Reader, Result, Rfc3339};
use crate::time::{UnixMillis, deserialize_bound, parse_bound};

/// A row of the view `action_log`.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ActionRecord {
    #[serde(skip)]
    pub seq: i64,
    pub at: Rfc3339,
    /// A key's name, `owner`, `hookhop`, or `command:USER`.
    pub by: String,
    /// The word of its command.
    pub action: String,
    pub endpoint: Option<String>,
    pub count: i64,
    pub detail: Option<String>,
}

#[derive(clap::Args, serde::Deserialize, utoipa::IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct ActionFilter {
    /// Only what was done to this endpoint
    #[arg(long, value_name = "NAME")]
    pub endpoint: Option<String>,
    /// Only by this author: a key's name, owner, hookhop, or command:USER
    #[arg(long, value_name = "NAME")]
    pub by: Option<String>,
    /// From this time, or this long ago: 2026-06-01, 2h
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    #[serde(default, deserialize_with = "deserialize_bound")]
    #[param(value_type = Option<String>)]
    pub since: Option<UnixMillis>,
}

impl Reader {
    /// The newest first.
    pub fn actions(
        &self,
        filter: &ActionFilter,
        before: i64,
        limit: usize,
    ) -> Result<Vec<ActionRecord>> {
        let mut select = self.sql.prepare_cached(
            "SELECT seq, at, author, action, endpoint, count, detail FROM actions NOT INDEXED
             WHERE seq < ?1 AND (?2 IS NULL OR endpoint = ?2) AND (?3 IS NULL OR author = ?3)
             AND (?4 IS NULL OR at >= ?4) ORDER BY seq DESC LIMIT ?5",
        )?;
        let values = (before, &filter.endpoint, &filter.by, filter.since, limit as i64);
        let records = select.query_map(values, |row| {
            let (seq, at, by, action, endpoint, count, detail) = row.try_into()?;
            Ok(ActionRecord { seq, at, by, action, endpoint, count, detail })
        })?;
        Ok(records.collect::<rusqlite::Result<_>>()?)
    }
}
