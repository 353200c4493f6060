//! Which endpoints are failing. This is written with each result, so no change is announced twice.

use std::sync::Arc;

use rusqlite::OptionalExtension;

use crate::delivery::endpoint_events::Outage;
use crate::store::{Result, Transaction};

impl Transaction<'_> {
    pub fn outage(&self, endpoint: &str) -> Result<Option<Outage>> {
        if !self.cache.outages.contains(endpoint) {
            return Ok(None);
        }
        let mut select = self.sql.prepare_cached(
            "SELECT since, failures, is_announced FROM outages WHERE endpoint = ?",
        )?;
        let found = select.query_row([endpoint], |row| row.try_into()).optional()?;
        Ok(found.map(|(since, failures, is_announced)| Outage { since, failures, is_announced }))
    }

    pub fn save_outage(&mut self, endpoint: &Arc<str>, outage: Outage) -> Result<()> {
        self.cache.outages.insert(endpoint.clone());
        self.sql.prepare_cached("REPLACE INTO outages (endpoint, since, failures, is_announced) VALUES (?, ?, ?, ?)")?.execute((
            endpoint,
            outage.since,
            outage.failures,
            outage.is_announced,
        ))?;
        Ok(())
    }

    pub fn end_outage(&mut self, endpoint: &str) -> Result<()> {
        self.cache.outages.remove(endpoint);
        self.sql.prepare_cached("DELETE FROM outages WHERE endpoint = ?")?.execute([endpoint])?;
        Ok(())
    }

    pub fn paused_automatically(&self) -> Result<Vec<Arc<str>>> {
        let mut select = self.sql.prepare_cached(
            "SELECT name FROM endpoints WHERE paused_by IS NOT NULL AND paused_by <> 'operator'",
        )?;
        Ok(select.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    /// Returns false if it is not paused, or if an operator has paused it.
    pub fn end_automatic_pause(&mut self, endpoint: &str) -> Result<bool> {
        Ok(self.is_paused_automatically(endpoint)? && self.resume(endpoint)?)
    }

    pub fn is_paused_automatically(&self, endpoint: &str) -> Result<bool> {
        Ok(self
            .sql
            .prepare_cached("SELECT 1 FROM endpoints WHERE name = ? AND paused_by <> 'operator'")?
            .exists([endpoint])?)
    }
}
