//! The transactions for deliveries that a crash or a lost copy has left standing.

use std::collections::HashSet;
use std::sync::Arc;

use super::EngineTransaction;
use crate::delivery::{Status, backlog};
use crate::engine::send::open::OpenDeliveries;
use crate::store::Result;

pub struct Overdue {
    pub found: usize,
    /// Retries whose copy never came.
    pub rescued: usize,
}

impl EngineTransaction<'_, '_> {
    /// For a start, before any request. Returns where to go on.
    pub fn close_interrupted(&mut self, after_seq: i64) -> Result<Option<i64>> {
        let rows = self.log.sending(after_seq)?;
        for row in &rows {
            self.apply(row, backlog::interrupted(row.state, &self.rules(&row.delivery)))?;
        }
        Ok(rows.last().map(|row| row.seq))
    }

    /// Notes what the endpoints carry, and which names have changed hands.
    /// Returns the endpoints that are paused.
    pub fn follow_settings(&mut self) -> Result<Arc<HashSet<Arc<str>>>> {
        let mut kinds = self.settings.config.endpoints.expected_kinds();
        kinds.try_for_each(|kind| self.log.expect(kind))?;
        self.log.names_with_a_pause()?.iter().try_for_each(|name| self.assign_name(name))?;
        Ok(self.log.paused().clone())
    }

    pub fn rescue_or_expire_overdue(&mut self, open: &OpenDeliveries) -> Result<Overdue> {
        let rows = self.log.overdue()?;
        let mut overdue = Overdue { found: rows.len(), rescued: 0 };
        for row in &rows {
            let change = if row.state.status == Status::Failed {
                overdue.rescued += 1;
                backlog::rescue(row.state, &self.rules(&row.delivery))
            } else if let Some(change) = self.when_overdue(row) {
                change
            } else {
                backlog::expire(row.state, "its endpoint could not be used for 7 days")
            };
            self.apply(row, change)?;
        }
        for row in self.log.overdue_requests()?.iter().filter(|row| !open.contains(row.delivery.id))
        {
            self.apply(row, backlog::interrupted(row.state, &self.rules(&row.delivery)))?;
        }
        Ok(overdue)
    }
}
