//! The transactions for deliveries that a crash, a lost copy or a wrong clock has left standing.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use super::EngineTransaction;
use crate::action::Author;
use crate::delivery::{DeliveryId, Status, backlog};
use crate::store::Result;
use crate::time::UnixMillis;

/// A clock that moves by less than this is taken to be right both before and after.
pub const MAX_CLOCK_CORRECTION: Duration = Duration::from_secs(3600);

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

    /// Gives new times to some deliveries that a clock far ahead has planned. Returns how many.
    pub fn restart_waits_from_wrong_clock(&mut self) -> Result<usize> {
        let rows = self.log.planned_by_a_wrong_clock()?;
        for row in &rows {
            self.update(row, backlog::restart_wait(row.state, &self.rules(&row.delivery)))?;
        }
        Ok(rows.len())
    }

    /// For a start: the last time of day that the log has reason to trust.
    pub fn last_checked_time(&mut self) -> Result<Option<UnixMillis>> {
        // A new log has no such time yet, and nor has one of an older format.
        if self.log.overdue_checked_to()?.is_none() && self.log.overdue_by(self.log.now)?.is_empty()
        {
            let time = self.log.last_trusted_time()?.unwrap_or(self.log.now);
            self.log.note_overdue_checked_to(time)?;
        }
        self.log.overdue_checked_to()
    }

    /// `trusted_now` is never later than the real time.
    pub fn rescue_or_expire_overdue(&mut self, trusted_now: UnixMillis) -> Result<Overdue> {
        let rows = self.log.overdue_by(trusted_now)?;
        let mut overdue = Overdue { found: rows.len(), rescued: 0 };
        if rows.is_empty() {
            self.log.note_overdue_checked_to(trusted_now)?;
        }
        let checked_to = self.log.overdue_checked_to()?.filter(|time| *time <= trusted_now);
        let long_past = checked_to.map(|time| time - MAX_CLOCK_CORRECTION);
        for row in &rows {
            let change = if row.state.overdue_at < long_past {
                // An earlier round would have found it, so a clock that was behind has planned it since.
                backlog::restart_wait(row.state, &self.rules(&row.delivery))
            } else if row.state.status == Status::Failed {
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
