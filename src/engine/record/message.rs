//! The transactions for a message that has come, and for a copy that has been published.

use super::{Committed, EngineTransaction, Target};
use crate::delivery::{
    self, Admission, Arrival, CopyQueue, Delivery, NextAction, Reason, State, Transition, backlog,
};
use crate::store::{Result, StoredDelivery};

/// A delivery, and the message that has brought it.
#[derive(Clone)]
pub struct Incoming {
    pub delivery: Delivery,
    pub arrival: Arrival,
    /// It has no id of its own, and may have come before under another one: [`Reason::Redelivered`].
    pub redelivered: bool,
}

/// What to do with a message while another task is working on its delivery.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfBusy {
    Wait,
    /// The copy takes the message's place.
    PublishCopy,
}

impl Incoming {
    pub fn from_source(delivery: Delivery) -> Self {
        Self { delivery, arrival: Arrival::Source, redelivered: false }
    }

    /// Which copy the message is.
    pub fn copy(&self) -> u32 {
        match self.arrival {
            Arrival::Source => 0,
            Arrival::Copy(progress) => progress.copy,
        }
    }
}

impl EngineTransaction<'_, '_> {
    pub fn arrive(
        &mut self,
        incoming: &Incoming,
        of_lane: &Admission,
        if_busy: IfBusy,
    ) -> Result<Committed> {
        let delivery = &mut incoming.delivery.clone();
        let logged = self.find_row(delivery, incoming.arrival)?;
        if logged.is_none()
            && let Some(ended) = self.take_result_from_before_restore(delivery, incoming.arrival)?
        {
            return Ok(ended);
        }
        let rules = self.rules(delivery);
        let body_differs = logged.as_ref().is_some_and(|row| {
            row.delivery.event().map(|event| &event.kind)
                != delivery.event().map(|event| &event.kind)
        });
        let admission = self.admission(delivery, of_lane)?;
        let state = logged.as_ref().map(|row| row.state);
        // The message mends a damaged row. If that was set aside, it starts afresh.
        let is_damaged = logged.as_ref().is_some_and(|row| row.delivery.is_damaged(&row.state));
        let was_set_aside =
            is_damaged && state.is_some_and(|it| it.reason == Some(Reason::Malformed));
        let arrival = if was_set_aside { Arrival::Source } else { incoming.arrival };
        let mut change = delivery::arrive(state, arrival, body_differs, &admission, &rules);
        if change.next == NextAction::Wait && if_busy == IfBusy::PublishCopy {
            change = delivery::stop_waiting(change.state, &rules);
        }
        self.announce_if_joining(delivery, state, &change)?;
        let Some(row) = logged else {
            change.state.redelivered = incoming.redelivered;
            let committed = self.apply(Target::New(delivery), change)?;
            return self.follow_rename(committed);
        };
        // A new run may come with a corrected body.
        let is_skipped_again = delivery.endpoint.is_none() && !change.entries.is_empty();
        if change.state.progress.run > row.state.progress.run || is_skipped_again || is_damaged {
            return self.apply(Target::Rewritten(&row, delivery), change);
        }
        self.apply(&row, change)
    }

    fn announce_if_joining(
        &mut self,
        delivery: &Delivery,
        before: Option<State>,
        change: &Transition,
    ) -> Result<()> {
        if let (Some(endpoint), Some(Reason::Paused | Reason::EndpointBusy)) =
            (&delivery.endpoint, change.state.reason)
            && !before.is_some_and(|state| state.is_in_backlog())
        {
            self.announce_backlog(endpoint, change.state.reason)?;
        }
        Ok(())
    }

    /// For deliveries that no message carries. Maintenance gives them copies if they have to wait.
    pub fn add_to_backlogs(&mut self, deliveries: Vec<Delivery>) -> Result<()> {
        for incoming in deliveries.into_iter().map(Incoming::from_source) {
            self.arrive(&incoming, &Admission::JoinBacklog, IfBusy::Wait)?;
        }
        Ok(())
    }

    /// The broker has taken the copy that `row` committed to.
    pub fn copy_confirmed(&mut self, row: &StoredDelivery, queue: CopyQueue) -> Result<()> {
        if let Some(current) = self.log.refresh(row)? {
            let state = current.state.confirm(row.state.progress.copy, queue, self.log.now);
            self.apply(&current, Transition::stay(state))?;
        }
        Ok(())
    }

    /// The broker will never take that copy.
    pub fn copy_refused(&mut self, row: &StoredDelivery, words: &str) -> Result<State> {
        let refuse = |state| backlog::copy_refused(state, row.state.progress.copy, words);
        let committed = match self.log.refresh(row)? {
            Some(current) => self.apply(&current, refuse(current.state))?,
            None => self.apply(Target::New(&row.delivery), refuse(row.state))?,
        };
        Ok(committed.row.state)
    }
}
