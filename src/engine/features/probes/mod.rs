//! The transactions around a probe of an endpoint that was paused automatically.

mod queries;
pub mod timer;

use std::sync::Arc;

use crate::action::Author;
use crate::delivery::diagnosis::Code;
use crate::delivery::{self, Admission, Delivery, FailureCause, Reason, Status, Verdict};
use crate::engine::intake::routing::new_event_id;
use crate::engine::record::{Committed, EngineTransaction};
use crate::engine::send::attempt::Attempt;
use crate::protocol::proof::GATEWAY_SILENCES;
use crate::store::Result;

/// Whether a request that ended so would leave a vote with no id in doubt.
fn was_unanswered(code: Option<Code>, status: Option<u16>) -> bool {
    use Code::*;
    matches!(code, Some(InDoubt | Timeout | ClosedEarly | NotHttp | VotifierNoAnswer))
        || status.is_some_and(|status| GATEWAY_SILENCES.contains(&status))
}

impl EngineTransaction<'_, '_> {
    /// Starts the oldest waiting delivery that has not been a probe, or else a test. Nothing is sent
    /// while nothing waits.
    pub fn begin_probe(&mut self, name: &str) -> Result<Option<Committed>> {
        self.assign_name(name)?;
        let Some(endpoint) = self.settings.config.endpoints.get(name) else { return Ok(None) };
        if !self.log.is_paused_automatically(name)?
            || endpoint.lane_settings().is_none()
            || self.log.is_gone(endpoint)?
            || self.log.head_of_backlog(Some(name))?.is_none()
        {
            return Ok(None);
        }
        let (code, status) = self.log.last_result(name)?;
        let would_use_up_vote = code.is_some_and(Code::is_suspect)
            || (!endpoint.retries_in_doubt() && was_unanswered(code, status));
        let Some(head) = self.log.next_to_probe(name)?.filter(|_| !would_use_up_vote) else {
            let server_id = endpoint.server_id.clone();
            let event = endpoint.protocol.test_event(server_id, new_event_id(), self.log.now);
            let test = Delivery::routed(endpoint.name.clone(), Arc::new(event));
            return self.begin_test(&test).map(Some);
        };
        let oldest = self.log.oldest(&head)?;
        let admission = match self.admission(&oldest.row.delivery, &Admission::Open)? {
            Admission::Wait(Reason::Paused) => Admission::Open,
            other => other,
        };
        let committed = self.apply(&oldest.row, self.admit_from_backlog(&oldest, &admission))?;
        Ok((admission == Admission::Open).then_some(committed))
    }

    /// Returns whether that has resumed the endpoint.
    pub fn settle_probe(&mut self, begun: &Committed, attempt: &Attempt) -> Result<bool> {
        let attempt = &*self.final_attempt(begun, attempt)?;
        let endpoint = self.settings.endpoint(&begun.row.delivery);
        // A rejection is an answer, so it also shows that the receiver is back.
        let is_back = matches!(attempt.verdict, Verdict::Delivered(_) | Verdict::Rejected);
        let may_have_arrived = matches!(attempt.verdict, Verdict::InDoubt | Verdict::Suspect);
        if is_back || may_have_arrived || begun.row.state.one_shot {
            self.settle(begun, attempt)?;
            let Some(endpoint) = endpoint.filter(|_| is_back) else { return Ok(false) };
            return self.log.end_automatic_pause(&endpoint.name, &Author::Hookhop);
        }
        let open = self.log.refresh(&begun.row)?.filter(|row| row.state.status == Status::Sending);
        let Some(row) = open else { return Ok(false) };
        let row = self.apply(&row, delivery::probe_failed(row.state, attempt.detail.clone()))?.row;
        let is_own_fault = attempt.verdict == Verdict::NoReply(FailureCause::Local);
        if let Some(endpoint) = endpoint.filter(|_| !is_own_fault) {
            self.note_endpoints_result(endpoint, begun, &row, attempt)?;
        }
        Ok(false)
    }

    /// Each request to a deleted webhook counts towards a ban, so it gets no probe.
    pub fn note_if_gone(&mut self, begun: &Committed, attempt: &Attempt) -> Result<()> {
        if attempt.detail.diagnosis != Some(Code::DiscordWebhookGone) {
            return Ok(());
        }
        begun.settings.endpoint(&begun.row.delivery).map_or(Ok(()), |it| self.log.note_gone(it))
    }
}
