//! What the result of a request means for its delivery.

use std::time::Duration;

use super::{AttemptDetail, FailureCause, Reason, RetryRules, State, Status, Transition};

/// So that a delivery ends also if its receiver asks for pauses for ever.
const MAX_UNCOUNTED_THROTTLES: u32 = 100;

/// What a request's result means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivered(Option<Reason>),
    /// A success status on a reply that may not be the script's. It is not sent again, and it does
    /// not show that the endpoint works.
    Suspect,
    Retry,
    /// Retry, and not sooner than the receiver asks.
    RetryAfter(Duration),
    /// The receiver asks for a pause. That uses no attempt.
    Throttled(Duration),
    /// Sending the same body again cannot help.
    Rejected,
    /// Retry, and pause the endpoint.
    Gone,
    NoReply(FailureCause),
    /// The receiver may have run it, and would run a retry too.
    InDoubt,
    /// The address guard refused it. It has had an attempt, or was waiting when the settings last
    /// changed, so it goes on waiting and is not skipped.
    Blocked,
    /// The receiver closed an idle connection just as it was reused.
    StaleConnection,
}

impl Verdict {
    /// After too many pauses that one delivery was asked for, the next is a failure like any other.
    pub fn after_throttles(self, count: u32) -> Self {
        match self {
            Self::Throttled(_) if count >= MAX_UNCOUNTED_THROTTLES => Self::Retry,
            other => other,
        }
    }
}

/// For a request that must never be made twice, just before its first byte. `None` if the delivery
/// has ended meanwhile.
pub fn about_to_write(state: State) -> Option<Transition> {
    let marked = Transition::stay(state).mark(Status::Sending, Some(Reason::AwaitingReply));
    (state.status == Status::Sending).then_some(marked)
}

/// Ends the `sending` in `state`.
pub fn settle(
    state: State,
    verdict: Verdict,
    detail: AttemptDetail,
    rules: &RetryRules<'_>,
) -> Transition {
    let change = Transition::stay(state);
    match verdict {
        Verdict::StaleConnection => change.log_interruption(detail).send(rules),
        Verdict::NoReply(FailureCause::Local) if !state.one_shot => {
            back_to_backlog(change.log_interruption(detail), Reason::Interrupted, rules)
        }
        Verdict::Blocked if !state.one_shot => {
            // From now on it counts as tried, so that the next refusal does not skip it either.
            let tried =
                Transition::stay(State { interruptions: state.interruptions.max(1), ..state });
            back_to_backlog(
                tried.log_uncounted(Reason::RequestFailed, detail),
                Reason::EndpointBusy,
                rules,
            )
        }
        Verdict::Throttled(_) if !state.one_shot => {
            let change = change.log_uncounted(Reason::HttpStatus, detail);
            back_to_backlog(change, Reason::EndpointBusy, rules)
        }
        Verdict::NoReply(FailureCause::UnsafeAddress) if !state.has_tried() => {
            change.finish(Status::Skipped, Some(Reason::UnsafeUrl)).log(None, detail)
        }
        Verdict::NoReply(_) => {
            count(change, detail, |change| fail(change, Reason::RequestFailed, None, rules))
        }
        Verdict::Retry | Verdict::Gone | Verdict::Throttled(_) | Verdict::Blocked => {
            let reason = reason_for(&detail);
            count(change, detail, |change| fail(change, reason, None, rules))
        }
        Verdict::RetryAfter(delay) => {
            count(change, detail, |change| fail(change, Reason::HttpStatus, Some(delay), rules))
        }
        Verdict::Delivered(reason) => {
            let reason = reason.or(state.redelivered.then_some(Reason::Redelivered));
            count(change, detail, |change| change.finish(Status::Delivered, reason))
        }
        Verdict::Suspect => count(change, detail, |change| {
            change.finish(Status::Delivered, Some(Reason::Unconfirmed))
        }),
        Verdict::InDoubt => {
            let is_about_endpoint = detail.cause != Some(FailureCause::Local);
            let change = Transition { is_about_endpoint, ..change };
            count(change, detail, |change| change.finish(Status::Exhausted, Some(Reason::InDoubt)))
        }
        Verdict::Rejected => {
            count(change, detail, |change| change.finish(Status::Exhausted, Some(Reason::Rejected)))
        }
    }
}

/// A probe that fails uses no attempt, and its delivery goes on waiting.
pub fn probe_failed(state: State, detail: AttemptDetail) -> Transition {
    let change = if detail.cause == Some(FailureCause::Local) {
        Transition::stay(state).log_interruption(detail)
    } else {
        Transition::stay(State { probed: true, ..state }).log_uncounted(reason_for(&detail), detail)
    };
    change.pend(Some(Reason::Paused))
}

/// After a lost log, two requests can be open for one delivery. If the other has delivered it,
/// this one's failure gets its line and changes nothing.
pub fn repeat_failed(delivered: State, detail: AttemptDetail) -> Transition {
    let logged = Transition::stay(delivered).log_uncounted(reason_for(&detail), detail);
    Transition { state: delivered, ..logged }
}

fn back_to_backlog(change: Transition, reason: Reason, rules: &RetryRules<'_>) -> Transition {
    let change = change.pend(Some(reason));
    if change.state.confirmed { change } else { change.publish(rules) }
}

fn reason_for(failure: &AttemptDetail) -> Reason {
    if failure.status_code.is_some() { Reason::HttpStatus } else { Reason::RequestFailed }
}

fn count(
    mut change: Transition,
    detail: AttemptDetail,
    decide: impl FnOnce(Transition) -> Transition,
) -> Transition {
    let attempt = change.state.progress.attempts.saturating_add(1);
    change.state.progress.attempts = attempt;
    change.state.status_code = detail.status_code;
    decide(change).log(Some(attempt), detail)
}

fn fail(
    change: Transition,
    reason: Reason,
    asked_delay: Option<Duration>,
    rules: &RetryRules<'_>,
) -> Transition {
    match rules
        .schedule
        .gap_after(change.state.progress.attempts)
        .filter(|_| !change.state.one_shot)
    {
        Some(gap) => change.retry_in(gap.max(asked_delay.unwrap_or_default()), reason, rules),
        None => change.finish(Status::Exhausted, Some(Reason::AttemptsUsed)),
    }
}
