//! What the result of a request means for its delivery.

use std::time::Duration;

use super::{AttemptDetail, FailureCause, Reason, RetryRules, State, Status, Transition};

/// A contract's reading of a reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Delivered(Option<Reason>),
    Retry,
    /// Sending the same body again cannot help.
    Rejected,
    /// Retry, and pause the endpoint.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Replied {
        verdict: Verdict,
        asked_delay: Option<Duration>,
    },
    Failed(FailureCause),
    /// The receiver closed an idle connection just as it was reused.
    StaleConnection,
}

#[derive(Clone, Debug)]
pub struct Outcome {
    pub ending: Ending,
    pub detail: AttemptDetail,
}

impl Outcome {
    pub fn is_delivered(&self) -> bool {
        matches!(self.ending, Ending::Replied { verdict: Verdict::Delivered(_), .. })
    }
}

/// Ends the `sending` in `state`.
pub fn settle(state: State, outcome: &Outcome, rules: &RetryRules<'_>) -> Transition {
    let step = Transition::stay(state);
    let detail = outcome.detail.clone();
    match outcome.ending {
        Ending::StaleConnection => step.log_interruption(detail).send(rules),
        Ending::Failed(FailureCause::Local) if !state.one_shot => {
            let pause = rules.wait_delays.delays().next().unwrap_or_default();
            step.log_interruption(detail).retry_in(pause, Reason::Interrupted, rules)
        }
        Ending::Failed(FailureCause::UnsafeAddress) if !state.has_tried() => {
            step.finish(Status::Skipped, Some(Reason::UnsafeUrl)).log(None, detail)
        }
        Ending::Failed(_) => {
            count(step, detail, |step| fail(step, Reason::RequestFailed, None, rules))
        }
        Ending::Replied { verdict, asked_delay } => count(step, detail, |step| match verdict {
            Verdict::Delivered(reason) => step.finish(Status::Delivered, reason),
            Verdict::Rejected => step.finish(Status::Exhausted, Some(Reason::Rejected)),
            Verdict::Retry | Verdict::Gone => fail(step, Reason::HttpStatus, asked_delay, rules),
        }),
    }
}

fn count(
    mut step: Transition,
    detail: AttemptDetail,
    decide: impl FnOnce(Transition) -> Transition,
) -> Transition {
    let attempt = step.state.position.attempts.saturating_add(1);
    step.state.position.attempts = attempt;
    step.state.status_code = detail.status_code;
    decide(step).log(Some(attempt), detail)
}

fn fail(
    step: Transition,
    reason: Reason,
    asked_delay: Option<Duration>,
    rules: &RetryRules<'_>,
) -> Transition {
    match rules.schedule.gap_after(step.state.position.attempts).filter(|_| !step.state.one_shot) {
        Some(gap) => step.retry_in(gap.max(asked_delay.unwrap_or_default()), reason, rules),
        None => step.finish(Status::Exhausted, Some(Reason::AttemptsUsed)),
    }
}
