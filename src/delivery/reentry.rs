//! The one way back in: replay, recall and rescue each commit the next copy, then publish it to
//! the due queue. The table makes any older copy harmless.

use super::arrival::wait_after_interruptions;
use super::{AttemptDetail, CopyQueue, NextAction, Reason, RetryRules, State, Status, Transition};
use crate::time::UnixMillis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplayRefusal {
    #[error("a request for it is in flight; try again when it has ended")]
    InFlight,
    #[error("it is a test; run `hookhop test` again")]
    Test,
    #[error("its message is in the held queue; use `hookhop replay --held`")]
    Held,
    #[error("it was already replayed and routed; replay the deliveries of its event id")]
    Rerouted,
    #[error("it was delivered in the meantime")]
    DeliveredSince,
}

/// Starts the next run, with a fresh schedule.
pub fn replay(state: State, now: UnixMillis) -> Result<Transition, ReplayRefusal> {
    match (state.status, state.reason) {
        _ if state.one_shot => Err(ReplayRefusal::Test),
        (Status::Sending, _) => Err(ReplayRefusal::InFlight),
        (_, Some(Reason::TooLarge)) => Err(ReplayRefusal::Held),
        (_, Some(Reason::Rerouted)) => Err(ReplayRefusal::Rerouted),
        _ => Ok(reenter(Transition::stay(state.next_run()), now)),
    }
}

/// Brings a waiting delivery back now, ahead of its copy.
pub fn recall(mut state: State, now: UnixMillis) -> Transition {
    state.progress.not_before = None;
    reenter(Transition::stay(state), now)
}

/// Replaces a lost copy. A wait that is not over yet still holds.
pub fn rescue(state: State, rules: &RetryRules<'_>) -> Transition {
    let mut step = Transition::stay(state).close_stale_request();
    if state.one_shot {
        return step.finish(Status::Exhausted, Some(Reason::AttemptsUsed));
    }
    if state.status == Status::Sending {
        step.state.progress.not_before =
            wait_after_interruptions(&step.state, rules).map(|gap| rules.now + gap);
    }
    reenter(step, rules.now)
}

/// The broker will never take `copy`. The log has the event, so a replay can start it again.
pub fn refused(state: State, copy: u32, words: &str) -> Transition {
    if !state.awaits(copy) {
        return Transition::stay(state);
    }
    Transition::stay(state)
        .finish(Status::Exhausted, Some(Reason::CopyRefused))
        .log(None, AttemptDetail::error(words))
}

fn reenter(step: Transition, now: UnixMillis) -> Transition {
    Transition {
        next: NextAction::Publish(CopyQueue::Due),
        ..step.mark(Status::Pending, None).next_copy(now)
    }
}
