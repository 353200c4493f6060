//! Which endpoints are paused, and by whom. A pause is written at once.

use std::collections::HashSet;
use std::sync::Arc;

use crate::action::{Author, Verb};
use crate::delivery::PauseCause;
use crate::store::{Result, Transaction};

impl Transaction<'_> {
    pub fn paused(&self) -> &Arc<HashSet<Arc<str>>> {
        &self.cache.health.paused
    }

    /// Returns false if it was paused already. An operator's pause replaces an automatic one.
    pub fn pause(&mut self, endpoint: &str, cause: PauseCause, by: &Author) -> Result<bool> {
        let change = "INSERT INTO endpoints (name, paused_by, paused_at, pause_author) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT DO UPDATE SET paused_by = ?2, paused_at = ?3, pause_author = ?4
            WHERE paused_by IS NULL OR (?2 = 'operator' AND paused_by <> 'operator')";
        let was_paused = self.paused().contains(endpoint);
        let changed = self.change_pause(change, (endpoint, cause, self.now, by.to_string()))?;
        if changed {
            self.record_action(&by.does(Verb::Pause).to(endpoint))?;
        }
        Ok(changed && !was_paused)
    }

    /// Returns false if it was not paused.
    pub fn resume(&mut self, endpoint: &str, by: &Author) -> Result<bool> {
        let change = "UPDATE endpoints SET paused_by = NULL, paused_at = NULL, pause_author = NULL,
            consecutive_failures = 0, gone_url = NULL WHERE name = ? AND paused_by IS NOT NULL";
        let changed = self.change_pause(change, [endpoint])?;
        if changed {
            self.record_action(&by.does(Verb::Resume).to(endpoint))?;
        }
        Ok(changed)
    }

    fn change_pause(&mut self, change: &str, params: impl rusqlite::Params) -> Result<bool> {
        let changed = self.sql.prepare_cached(change)?.execute(params)? > 0;
        if changed {
            self.cache.health.reload_paused(self.sql)?;
            // That also tells the lanes.
            self.request_backlog_scan();
        }
        Ok(changed)
    }

    pub fn paused_automatically(&self) -> Result<Vec<Arc<str>>> {
        let mut select = self.sql.prepare_cached(
            "SELECT name FROM endpoints WHERE paused_by IS NOT NULL AND paused_by <> 'operator'",
        )?;
        Ok(select.query_map([], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?)
    }

    /// Returns false if it is not paused, or if an operator has paused it.
    pub fn end_automatic_pause(&mut self, endpoint: &str, by: &Author) -> Result<bool> {
        Ok(self.is_paused_automatically(endpoint)? && self.resume(endpoint, by)?)
    }

    pub fn is_paused_automatically(&self, endpoint: &str) -> Result<bool> {
        Ok(self
            .sql
            .prepare_cached("SELECT 1 FROM endpoints WHERE name = ? AND paused_by <> 'operator'")?
            .exists([endpoint])?)
    }
}
