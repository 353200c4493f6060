//! The one entrance to the log: every change to a delivery is a call of [`EngineTransaction::apply`].
//! The SQL that writes a delivery is in `row`, which no other module can reach.

mod row;

use super::{Committed, EngineTransaction};
use crate::delivery::{Delivery, NextAction, Status, Transition, admission};
use crate::store::{Result, StoredDelivery};

/// What a transition is applied to. A stored row must have been read in this transaction.
#[derive(Clone, Copy)]
pub enum Target<'a> {
    New(&'a Delivery),
    Stored(&'a StoredDelivery),
    /// The row also gets this delivery's event.
    Rewritten(&'a StoredDelivery, &'a Delivery),
}

impl<'a> From<&'a StoredDelivery> for Target<'a> {
    fn from(row: &'a StoredDelivery) -> Self {
        Self::Stored(row)
    }
}

impl EngineTransaction<'_, '_> {
    /// Writes the new state and its lines of the attempt log, and does all that follows from them.
    pub fn apply<'r>(
        &mut self,
        target: impl Into<Target<'r>>,
        mut change: Transition,
    ) -> Result<Committed> {
        let (before, delivery) = match target.into() {
            Target::New(delivery) => (None, delivery),
            Target::Stored(row) => (Some(row), &row.delivery),
            Target::Rewritten(row, delivery) => (Some(row), delivery),
        };
        if delivery.is_damaged(&change.state) && !change.state.status.is_terminal() {
            change = admission::set_damaged_row_aside(change.state);
        }
        debug_assert!(
            !change.state.status.is_terminal()
                || before.is_some_and(|row| row.state.status == change.state.status)
                || change.entries.last().is_some_and(|line| line.status == change.state.status),
            "every end of a delivery has a line"
        );
        if let Some(name) = &delivery.endpoint {
            self.assign_name(name)?;
        }
        let protocol = self.settings.endpoint(delivery).map(|endpoint| endpoint.protocol.name);
        let row = match before {
            None => row::insert(self.log, delivery, protocol, &change)?,
            Some(before) => {
                // The row keeps the protocol by which it last went out.
                let goes_out = change.next == NextAction::Send
                    || (before.state.status, change.state.status)
                        == (Status::Pending, Status::Delivered);
                row::update(self.log, before, delivery, protocol.filter(|_| goes_out), &change)?
            }
        };

        // No message says that this row, or this run of it, exists.
        let is_only_in_log = match before {
            None => row.state.is_in_backlog() && row.state.reason.is_none(),
            Some(before) => row.state.progress.run > before.state.progress.run,
        };
        if is_only_in_log {
            self.log.raise_barrier();
        }
        if row.state.is_in_backlog() && !before.is_some_and(|row| row.state.is_in_backlog()) {
            self.wake_lane(delivery);
        }
        self.after_change(before, &row, &change)?;

        self.effects.attempts.extend(change.entries.into_iter().map(|entry| (row.clone(), entry)));
        let has_waited = row.state.has_tried();
        Ok(Committed { row, next: change.next, settings: self.settings.clone(), has_waited })
    }

    fn wake_lane(&mut self, delivery: &Delivery) {
        match delivery.endpoint.as_ref().filter(|name| self.settings.lane_settings(name).is_some())
        {
            Some(name) => self.effects.grown_backlogs.push(name.clone()),
            // No lane reads this backlog, so maintenance must.
            None => self.log.request_backlog_scan(),
        }
    }
}
