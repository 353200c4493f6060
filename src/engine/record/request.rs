//! The transactions around a request: a test's start, and any request's result.

use super::{Recorded, Records};
use crate::delivery::scheduler::RequestEnd;
use crate::delivery::{self, Delivery, PauseCause, State, Status, Transition, Verdict, backlog};
use crate::endpoint::Endpoint;
use crate::engine::send::attempt::Attempt;
use crate::store::{Result, StoredDelivery};

impl Records<'_, '_> {
    /// Starts the one request of `hookhop test`.
    pub fn begin_test(&mut self, delivery: &Delivery) -> Result<Recorded> {
        let test = Transition::stay(State { one_shot: true, ..State::NEW });
        self.insert(delivery, test.send(&self.rules(delivery)))
    }

    /// `begun` has the row as it was when the request began. It may have had a copy since.
    pub fn settle(&mut self, begun: &Recorded, attempt: &Attempt) -> Result<Recorded> {
        let sent = &begun.row;
        let current = self.tx.refresh(sent)?;
        if let Some(row) = &current
            && row.state.status == Status::Delivered
            && !matches!(attempt.verdict, Verdict::Delivered(_))
        {
            return self.update(row, delivery::repeat_failed(row.state, attempt.detail.clone()));
        }
        let mut state = sent.state;
        if let Some(StoredDelivery { state: logged, .. }) = current {
            state.progress.copy = state.progress.copy.max(logged.progress.copy);
            state.confirmed = logged.confirmed && logged.status == Status::Sending;
        }
        // A slip in the config must not cost the delivery its retries.
        let settings = if self.settings.endpoint(&sent.delivery).is_some() {
            self.settings
        } else {
            &begun.settings
        };
        let rules = settings.rules(&sent.delivery, self.tx.now);
        let mut verdict = attempt.verdict;
        if let (Verdict::Throttled(_), Some(row)) = (verdict, &current) {
            verdict = verdict.after_throttles(self.tx.count_throttles(row)?);
        }
        let mut step = delivery::settle(state, verdict, attempt.detail.clone(), &rules);
        if attempt.repeats_own_fault {
            step.entries.clear();
        }
        let was_counted = step.state.progress.attempts > state.progress.attempts;
        let mut recorded = match &current {
            Some(current) => self.update(current, step)?,
            None => self.insert(&sent.delivery, step)?,
        };

        let row = &recorded.row;
        let was_refused_as_early =
            row.state.status == Status::Failed && row.state.status_code == Some(422);
        if self.tx.was_overtaken(row.delivery.id) && was_refused_as_early {
            let next = delivery::NextAction::Publish(delivery::CopyQueue::Backlog);
            recorded = self.update(row, Transition { next, ..backlog::wake(row.state) })?;
        }
        if let Some(endpoint) = settings.endpoint(&sent.delivery)
            && was_counted
            && !state.one_shot
        {
            self.follow_silence(endpoint, attempt)?;
            self.pause_if_failing(endpoint, &recorded.row, attempt)?;
        }
        if let Some(endpoint) = settings.endpoint(&sent.delivery).filter(|_| was_counted) {
            self.follow_outage(endpoint, &recorded.row, attempt)?;
        }
        Ok(recorded)
    }

    fn follow_silence(&mut self, endpoint: &Endpoint, attempt: &Attempt) -> Result<()> {
        match attempt.request_end() {
            end if end.is_silence() => {
                self.tx.note_silence(&endpoint.name, endpoint.slowest_turn())
            }
            RequestEnd::Replied(_) => self.tx.note_reply(&endpoint.name),
            _ => Ok(()),
        }
    }

    fn pause_if_failing(
        &mut self,
        endpoint: &Endpoint,
        row: &StoredDelivery,
        attempt: &Attempt,
    ) -> Result<()> {
        let failures = self.tx.consecutive_failures(&endpoint.name);
        let cause = match endpoint.pause_after_failures {
            _ if attempt.verdict == Verdict::Gone => PauseCause::Gone,
            Some(limit) if failures >= limit => PauseCause::Failures,
            _ => return Ok(()),
        };
        if self.tx.pause(&endpoint.name, cause)? {
            self.effects.paused = Some((row.clone(), cause));
        }
        Ok(())
    }
}
