//! The transactions around a request: a test's start, a request's first byte, and its result.

use super::{Committed, EngineTransaction, Target};
use crate::action::Author;
use crate::delivery::admission::UNUSABLE_FOR;
use crate::delivery::endpoint_events::Outage;
use crate::delivery::scheduler::RequestEnd;
use crate::delivery::{
    self, Admission, Delivery, FailureCause, PauseCause, State, Status, Transition, Verdict,
};
use crate::endpoint::Endpoint;
use crate::engine::send::attempt::Attempt;
use crate::store::{Result, StoredDelivery};

impl EngineTransaction<'_, '_> {
    /// Starts the one request of `hookhop test`.
    pub fn begin_test(&mut self, delivery: &Delivery) -> Result<Committed> {
        let test = Transition::stay(State { one_shot: true, ..State::NEW });
        self.apply(Target::New(delivery), test.send(&self.rules(delivery)))
    }

    /// Returns false if the request must not be written after all.
    pub fn note_about_to_write(&mut self, row: &StoredDelivery) -> Result<bool> {
        let Some(row) = self.log.refresh(row)? else { return Ok(false) };
        let Some(change) = delivery::about_to_write(row.state) else { return Ok(false) };
        self.apply(&row, change).map(|_| true)
    }

    /// `begun` has the row as it was when the request began. It may have had a copy since.
    pub fn settle(&mut self, begun: &Committed, attempt: &Attempt) -> Result<Committed> {
        let attempt = &*self.final_attempt(begun, attempt)?;
        let sent = &begun.row;
        let current = self.log.refresh(sent)?;

        if let Some(row) = current.as_ref().filter(|row| self.discards_result(row)) {
            return self.apply(row, Transition::stay(row.state));
        }
        if let Some(row) = &current
            && row.state.status == Status::Delivered
            && !matches!(attempt.verdict, Verdict::Delivered(_))
        {
            return self.apply(row, delivery::repeat_failed(row.state, attempt.detail.clone()));
        }
        let mut state = sent.state;
        if let Some(StoredDelivery { state: logged, .. }) = current {
            state.progress.copy = state.progress.copy.max(logged.progress.copy);
            state.confirmed = logged.confirmed && logged.status == Status::Sending;
        }
        // If the endpoint was removed meanwhile, the schedule that the request began with applies.
        let settings = if self.settings.endpoint(&sent.delivery).is_some() {
            self.settings
        } else {
            &begun.settings
        };
        let rules = settings.rules(&sent.delivery, self.log.now);
        let verdict = self.final_verdict(attempt.verdict, current.as_ref().unwrap_or(sent))?;
        let mut change = delivery::settle(state, verdict, attempt.detail.clone(), &rules);
        if attempt.repeats_own_fault && change.state.status == Status::Pending {
            change.entries.clear();
        }
        let was_counted = change.state.progress.attempts > state.progress.attempts;
        let is_about_endpoint = change.is_about_endpoint;
        let committed = match &current {
            Some(current) => self.apply(current, change)?,
            None => self.apply(Target::New(&sent.delivery), change)?,
        };

        let committed = self.after_request(committed)?;
        // The result says nothing of whoever has the name now, if that is another server.
        if let Some(endpoint) = self.settings.endpoint(&sent.delivery)
            && (was_counted || verdict == Verdict::Blocked)
            && is_about_endpoint
        {
            if was_counted && !state.one_shot {
                self.update_silence(endpoint, attempt)?;
                self.pause_if_failing(endpoint, &committed.row, attempt)?;
            }
            self.note_endpoints_result(endpoint, begun, &committed.row, attempt)?;
        }
        Ok(committed)
    }

    /// For a test of settings that are not the endpoint's. It changes nothing but its own row.
    pub fn settle_unsaved_test(&mut self, begun: &Committed, attempt: &Attempt) -> Result<()> {
        let Some(row) = self.log.refresh(&begun.row)?.filter(|row| !self.discards_result(row))
        else {
            return Ok(());
        };
        let rules = self.rules(&row.delivery);
        let change = delivery::settle(row.state, attempt.verdict, attempt.detail.clone(), &rules);
        self.apply(&row, Transition { is_about_endpoint: false, ..change }).map(drop)
    }

    /// What the log and the present settings make of a request's verdict.
    fn final_verdict(&mut self, verdict: Verdict, row: &StoredDelivery) -> Result<Verdict> {
        let name = row.delivery.endpoint.as_deref().unwrap_or_default();
        self.assign_name(name)?;
        let has_lasted = |outage: Outage| self.log.now.since(outage.since) > UNUSABLE_FOR;
        Ok(match verdict {
            Verdict::Throttled(_) => verdict.after_throttles(self.log.count_throttles(row)?),
            Verdict::Blocked if self.log.outage(name)?.is_some_and(has_lasted) => {
                Verdict::NoReply(FailureCause::UnsafeAddress)
            }
            // It may not be sent again at once, so it joins the backlog.
            Verdict::StaleConnection
                if self.admission(&row.delivery, &Admission::Open)? != Admission::Open =>
            {
                Verdict::NoReply(FailureCause::Local)
            }
            _ => verdict,
        })
    }

    fn update_silence(&mut self, endpoint: &Endpoint, attempt: &Attempt) -> Result<()> {
        match attempt.request_end() {
            end if end.is_silence() => {
                self.log.note_silence(&endpoint.name, endpoint.slowest_turn())
            }
            RequestEnd::Replied(_) | RequestEnd::Suspect(_) => self.log.note_reply(&endpoint.name),
            _ => Ok(()),
        }
    }

    fn pause_if_failing(
        &mut self,
        endpoint: &Endpoint,
        row: &StoredDelivery,
        attempt: &Attempt,
    ) -> Result<()> {
        let failures = self.log.consecutive_failures(&endpoint.name);
        let cause = match endpoint.pause_after_failures() {
            _ if attempt.verdict == Verdict::Suspect => return Ok(()),
            _ if attempt.verdict == Verdict::Gone => PauseCause::Gone,
            Some(limit) if failures >= limit => PauseCause::Failures,
            _ => return Ok(()),
        };
        if self.log.pause(&endpoint.name, cause, &Author::Hookhop)? {
            self.effects.paused = Some((row.clone(), cause));
        }
        Ok(())
    }
}
