//! The transactions for deliveries that a crash or a lost copy has left standing.

use std::collections::HashSet;
use std::sync::Arc;

use super::EngineTransaction;
use crate::action::Author;
use crate::delivery::{DeliveryId, Status, backlog};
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
        // A test may be running in another process.
        for row in rows.iter().filter(|row| !row.state.one_shot) {
            self.update(row, backlog::interrupted(row.state, &self.rules(&row.delivery)))?;
        }
        Ok(rows.last().map(|row| row.seq))
    }

    /// Notes what the endpoints carry, and which names have changed hands.
    /// Returns the endpoints that are paused.
    pub fn follow_settings(&mut self) -> Result<Arc<HashSet<Arc<str>>>> {
        let mut kinds = self.settings.config.endpoints.expected_kinds();
        kinds.try_for_each(|kind| self.log.expect(kind))?;
        self.log.names_with_a_pause()?.iter().try_for_each(|name| self.assign_name(name))?;
        // Only a request can end such a pause, and a server that claims gets none.
        for name in self.log.paused_automatically()? {
            if self.settings.offer_terms(&name).is_some() {
                self.log.resume(&name, &Author::Hookhop)?;
            }
        }
        Ok(self.log.paused().clone())
    }

    pub fn close_lost_request(&mut self, id: DeliveryId) -> Result<()> {
        let Some(row) = self.log.find(id)? else { return Ok(()) };
        self.update(&row, backlog::interrupted(row.state, &self.rules(&row.delivery))).map(drop)
    }

    pub fn close_abandoned_tests(&mut self) -> Result<()> {
        for row in self.log.abandoned_tests()? {
            self.update(&row, backlog::interrupted(row.state, &self.rules(&row.delivery)))?;
        }
        Ok(())
    }

    pub fn rescue_or_expire_overdue(&mut self) -> Result<Overdue> {
        let rows = self.log.overdue()?;
        let mut overdue = Overdue { found: rows.len(), rescued: 0 };
        for row in &rows {
            let change = if row.state.status == Status::Failed {
                overdue.rescued += 1;
                backlog::rescue(row.state, &self.rules(&row.delivery))
            } else if row.state.is_on_offer() {
                self.end_offer(row)
            } else {
                backlog::expire(row.state, "its endpoint could not be used for 7 days")
            };
            self.update(row, change)?;
        }
        Ok(overdue)
    }
}
