//! Which endpoints are failing. This is written with each result, so no change is announced twice.

use std::sync::Arc;

use rusqlite::OptionalExtension;

use crate::delivery::endpoint_events::Outage;
use crate::store::{Result, Transaction};

impl Transaction<'_> {
    pub fn consecutive_failures(&self, endpoint: &str) -> u32 {
        self.cache.health.consecutive_failures(endpoint)
    }

    pub fn has_outage(&self, endpoint: &str) -> bool {
        self.cache.outages.contains(endpoint)
    }

    pub fn outage(&self, endpoint: &str) -> Result<Option<Outage>> {
        if !self.has_outage(endpoint) {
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
}
