//! The one way back in: replay, recall and rescue each commit the next copy, then publish it to
//! the due queue. The table makes any older copy harmless.

use super::table::quarantine;
use super::{Detail, Next, Reason, Route, Rules, State, Status, Step};
use crate::time::Millis;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unreplayable {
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
pub fn replay(state: State, now: Millis) -> Result<Step, Unreplayable> {
    match (state.status, state.reason) {
        _ if state.one_shot => Err(Unreplayable::Test),
        (Status::Sending, _) => Err(Unreplayable::InFlight),
        (_, Some(Reason::TooLarge)) => Err(Unreplayable::Held),
        (_, Some(Reason::Rerouted)) => Err(Unreplayable::Rerouted),
        _ => Ok(reenter(Step::stay(state.next_run()), now)),
    }
}

/// Brings a waiting delivery back now, ahead of its copy.
pub fn recall(mut state: State, now: Millis) -> Step {
    state.position.not_before = None;
    reenter(Step::stay(state), now)
}

/// Replaces a lost copy. A wait that is not over yet still holds.
pub fn rescue(state: State, rules: &Rules<'_>) -> Step {
    let mut step = Step::stay(state).close_stale_request();
    if state.one_shot {
        return step.finish(Status::Exhausted, Some(Reason::AttemptsUsed));
    }
    if state.status == Status::Sending {
        step.state.position.not_before = quarantine(&step.state, rules).map(|gap| rules.now + gap);
    }
    reenter(step, rules.now)
}

/// The broker will never take `copy`. The log has the event, so a replay can start it again.
pub fn refused(state: State, copy: u32, words: &str) -> Step {
    if !state.awaits(copy) {
        return Step::stay(state);
    }
    Step::stay(state)
        .finish(Status::Exhausted, Some(Reason::CopyRefused))
        .log(None, Detail::error(words))
}

fn reenter(step: Step, now: Millis) -> Step {
    Step { next: Next::Publish(Route::Due), ..step.mark(Status::Pending, None).next_copy(now) }
}
