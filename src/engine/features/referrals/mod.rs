//! A referral's steps go out in the order of its life. A later step waits while an earlier one is
//! unfinished, and is woken when that ends, however it ends.

mod queries;

use std::borrow::Cow;

use crate::delivery::diagnosis::Code;
use crate::delivery::{CopyQueue, Delivery, NextAction, Status, Transition, Verdict, backlog};
use crate::engine::record::{Committed, EngineTransaction};
use crate::engine::send::attempt::Attempt;
use crate::store::Result;

impl EngineTransaction<'_, '_> {
    pub(super) fn awaits_earlier_step(&self, delivery: &Delivery) -> Result<bool> {
        match delivery.sequence() {
            Some((sequence, stage)) => self.log.has_unfinished_step_before(sequence, stage),
            None => Ok(false),
        }
    }

    pub(super) fn release_later_steps(
        &mut self,
        step: &Delivery,
        change: &Transition,
    ) -> Result<()> {
        let Some((sequence, stage)) = step.sequence() else { return Ok(()) };
        let has_ended = change.state.status.is_terminal() && !change.entries.is_empty();
        if has_ended {
            self.log.note_open_later_steps(sequence, stage)?;
            self.wake(&self.log.steps_refused_as_early(sequence, stage)?)?;
        }
        // Only one batch of waiting steps is woken at a time, so each that is sent wakes the next.
        if has_ended || change.next == NextAction::Send {
            self.wake(&self.log.steps_free_to_go(sequence)?)?;
        }
        Ok(())
    }

    /// A step is too early for ever if its referral's registration has been ignored.
    pub(super) fn reject_if_in_conflict(
        &self,
        step: &Delivery,
        attempt: &mut Cow<'_, Attempt>,
    ) -> Result<()> {
        if attempt.detail.diagnosis == Some(Code::ReferralTooEarly)
            && let Some((sequence, _)) = step.sequence()
            && self.log.is_in_conflict(sequence)?
        {
            let rejected = attempt.to_mut();
            rejected.verdict = Verdict::Rejected;
            rejected.detail.diagnosis = Some(Code::ReferralConflict);
        }
        Ok(())
    }

    /// A step that got a 422 need not wait for its retry if the earlier step has ended meanwhile.
    pub(super) fn resend_if_refused_too_early(&mut self, settled: Committed) -> Result<Committed> {
        let row = &settled.row;
        let was_refused = row.state.status == Status::Failed && row.state.status_code == Some(422);
        if self.log.was_sent_before_earlier_step(row.delivery.id) && was_refused {
            let next = NextAction::Publish(CopyQueue::Safety);
            return self.apply(row, Transition { next, ..backlog::wake(row.state) });
        }
        Ok(settled)
    }
}
