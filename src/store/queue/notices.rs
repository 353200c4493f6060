//! The notices that a backlog has begun or has drained, which `log -f` shows.

use std::sync::Arc;

use rusqlite::params;

use crate::delivery::Reason;
use crate::store::{Result, Transaction};
use crate::time::UnixMillis;

const MAX_NOTICES_KEPT: i64 = 10_000;

#[derive(Clone, Debug)]
pub struct BacklogNotice {
    pub seq: i64,
    pub at: UnixMillis,
    pub endpoint: Arc<str>,
    /// `None` when the backlog has drained.
    pub began_as: Option<Reason>,
}

impl Transaction<'_> {
    /// Says that the backlog has begun, or with no reason that it has drained, unless that is known.
    pub fn announce_backlog(
        &mut self,
        endpoint: &Arc<str>,
        began_as: Option<Reason>,
    ) -> Result<Option<BacklogNotice>> {
        let announced = &mut self.cache.backlogs.announced;
        let change = match began_as {
            Some(_) if announced.insert(endpoint.clone()) => {
                "REPLACE INTO backlogs (endpoint) VALUES (?)"
            }
            None if announced.remove(endpoint) => "DELETE FROM backlogs WHERE endpoint = ?",
            _ => return Ok(None),
        };
        self.sql.prepare_cached(change)?.execute([endpoint])?;
        let seq = self
            .sql
            .prepare_cached(
                "INSERT INTO backlog_notices (at, endpoint, began_as) VALUES (?, ?, ?)",
            )?
            .insert(params![self.now, endpoint, began_as])?;
        self.sql
            .prepare_cached("DELETE FROM backlog_notices WHERE seq <= ?")?
            .execute([seq - MAX_NOTICES_KEPT])?;
        Ok(Some(BacklogNotice { seq, at: self.now, endpoint: endpoint.clone(), began_as }))
    }
}
