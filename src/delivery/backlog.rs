//! The ways into an endpoint's backlog that no message brings about, and the ways out of it other
//! than a request. None of them publishes: maintenance finds the rows that lack a copy.

use std::time::Duration;

use super::diagnosis::Code;
use super::{
    AttemptDetail, FailureCause, NextAction, Reason, RetryRules, State, Status, Transition,
    Verdict, settle,
};
use crate::time::format_span;

/// From this interruption on, a delivery waits, in case it is what brings the daemon down.
const INTERRUPTIONS_BEFORE_WAIT: u32 = 3;
/// An endpoint with a short schedule still gets this many timeouts before its backlog expires.
const MIN_TIMEOUTS_BEFORE_EXPIRY: u32 = 5;

/// Why a person's replay, cancellation or confirmation leaves a delivery as it is.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize, thiserror::Error,
)]
pub enum ChangeRefusal {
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
    #[error("it was cancelled in the meantime")]
    CancelledSince,
    #[error("it was replayed in the meantime")]
    ReplayedSince,
    #[error("it was sent in the meantime and got no answer, so it has probably arrived")]
    InDoubtSince,
    #[error("its player has been erased, so there is nothing to send")]
    Erased,
    #[error("a request for it is in flight; cancel it again if that fails")]
    CancelInFlight,
    #[error("it has ended already, as {0}")]
    Ended(Status),
    #[error("it is no vote that is in doubt or unconfirmed")]
    NotInQuestion,
}

/// It also takes a delivery that was given up or skipped, so that no catch-up sends it.
pub fn cancel(state: State) -> Result<Transition, ChangeRefusal> {
    let is_final =
        state.status == Status::Delivered || state.is_cancelled() || replay(state).is_err();
    match state.status {
        Status::Sending => Err(ChangeRefusal::CancelInFlight),
        status if status.is_terminal() && is_final => Err(ChangeRefusal::Ended(status)),
        _ => Ok(end_as_skipped(state, Reason::Cancelled)),
    }
}

/// A person knows what no reply has shown.
pub fn confirm(state: State) -> Result<Transition, ChangeRefusal> {
    if state.one_shot || !state.reason.is_some_and(|it| Reason::UNSURE.contains(&it)) {
        return Err(ChangeRefusal::NotInQuestion);
    }
    Ok(Transition { is_about_endpoint: false, ..Transition::stay(state) }
        .finish(Status::Delivered, Some(Reason::Confirmed))
        .log(None, AttemptDetail::default()))
}

/// An unfinished delivery ends, even if its request is open.
pub fn erase(state: State) -> Transition {
    let state = State { erased: true, player_hash: None, offered_at: None, ..state };
    if state.status.is_terminal() {
        Transition::stay(state)
    } else {
        end_as_skipped(state, Reason::Erased)
    }
}

fn end_as_skipped(state: State, reason: Reason) -> Transition {
    Transition { is_about_endpoint: !state.status.is_terminal(), ..Transition::stay(state) }
        .finish(Status::Skipped, Some(reason))
        .log(None, AttemptDetail::default())
}

/// Starts the next run, with a fresh schedule.
pub fn replay(state: State) -> Result<Transition, ChangeRefusal> {
    match (state.status, state.reason) {
        _ if state.erased => Err(ChangeRefusal::Erased),
        _ if state.one_shot => Err(ChangeRefusal::Test),
        (Status::Sending, _) => Err(ChangeRefusal::InFlight),
        (_, Some(Reason::TooLarge)) => Err(ChangeRefusal::Held),
        (_, Some(Reason::Rerouted)) => Err(ChangeRefusal::Rerouted),
        _ => Ok(Transition::stay(state.next_run()).outdate_copy()),
    }
}

/// For a delivery that comes from its server's former endpoint. `earlier` is a row that it has here.
pub fn moved_in(earlier: Option<State>) -> Transition {
    wake(earlier.map_or(State::NEW, State::next_run)).outdate_copy()
}

/// It ends in a new run, so that a copy from the old one can never start it again.
pub fn moved_out(state: State, successors: &str) -> Transition {
    let words = format!("moved to {successors}, which its server has now");
    Transition::stay(state.next_run())
        .outdate_copy()
        .finish(Status::Skipped, Some(Reason::Rerouted))
        .log(None, AttemptDetail::error(words))
}

/// Puts a waiting delivery into the backlog. A retry's copy then serves as its safety copy.
pub fn wake(state: State) -> Transition {
    Transition::stay(state).pend(Some(Reason::EndpointBusy))
}

/// For a row that was left `sending` by a process that has ended.
pub fn interrupted(state: State, rules: &RetryRules<'_>) -> Transition {
    if state.reason == Some(Reason::AwaitingReply) {
        let detail = AttemptDetail {
            cause: Some(FailureCause::Local),
            diagnosis: Some(Code::InDoubt),
            ..AttemptDetail::error("hookhop stopped while it waited for the reply")
        };
        return settle(state, Verdict::InDoubt, detail, rules);
    }
    let change = Transition::stay(state).log_lost_request();
    if state.one_shot {
        let detail = AttemptDetail::error("a test is not sent again");
        return Transition { is_about_endpoint: false, ..change }
            .finish(Status::Exhausted, Some(Reason::AttemptsUsed))
            .log(None, detail);
    }
    let change = match wait_after_interruptions(&change.state, rules) {
        Some(gap) => change.retry_in(gap, Reason::Interrupted, rules),
        None if state.confirmed => change.pend(Some(Reason::Interrupted)),
        None => change.pend(Some(Reason::Interrupted)).outdate_copy(),
    };
    Transition { next: NextAction::Nothing, ..change }
}

fn wait_after_interruptions(state: &State, rules: &RetryRules<'_>) -> Option<Duration> {
    let gaps = rules.schedule.gaps();
    let index = state.interruptions.checked_sub(INTERRUPTIONS_BEFORE_WAIT)? as usize;
    gaps.get(index).or(gaps.last()).copied().or_else(|| rules.wait_delays.delays().next())
}

/// A retry's copy has not come. If it still does, it is out of date.
pub fn rescue(state: State, rules: &RetryRules<'_>) -> Transition {
    let change = Transition::stay(state);
    if !state.wait_left(rules).is_zero() {
        return Transition { next: NextAction::Nothing, ..change.publish(rules) };
    }
    change.pend(Some(Reason::EndpointBusy)).outdate_copy()
}

/// How long an endpoint may be silent before what has waited all that time in its backlog expires.
pub fn max_silence(rules: &RetryRules<'_>) -> Duration {
    rules.schedule.span().max(rules.timeout * MIN_TIMEOUTS_BEFORE_EXPIRY)
}

pub fn expire_for_silence(state: State, rules: &RetryRules<'_>) -> Transition {
    let span = format_span(max_silence(rules));
    expire(state, format!("it waited in the backlog while the endpoint gave no reply for {span}"))
}

pub fn expire(state: State, words: impl Into<String>) -> Transition {
    Transition::stay(state)
        .finish(Status::Exhausted, Some(Reason::Expired))
        .log(None, AttemptDetail::error(words))
}

/// The broker will never take `copy`. The log has the event, so a replay can start it again.
pub fn copy_refused(state: State, copy: u32, words: &str) -> Transition {
    if !state.needs_copy(copy) || state.status == Status::Sending {
        return Transition::stay(state);
    }
    Transition::stay(state)
        .finish(Status::Exhausted, Some(Reason::CopyRefused))
        .log(None, AttemptDetail::error(words))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::{CopyQueue, Schedule, WaitDelays};
    use crate::time::UnixMillis;

    #[test]
    fn the_third_interruption_waits_uncounted() {
        let schedule: Schedule = [60, 300].map(Duration::from_secs).into_iter().collect();
        let wait_delays = &WaitDelays::new([&schedule], false);
        let timeout = Duration::ZERO;
        let rules = RetryRules { now: UnixMillis(0), schedule: &schedule, timeout, wait_delays };
        let waits = [0, 1, 2, 3, 9].map(|interruptions| {
            let stale = State { status: Status::Sending, interruptions, ..State::NEW };
            let change = interrupted(stale, &rules);
            assert_eq!(change.entries[0].reason, Some(Reason::Interrupted));
            assert_eq!(change.state.progress.attempts, 0);
            change.state.progress.not_before.map(UnixMillis::seconds)
        });
        assert_eq!(waits, [None, None, Some(60), Some(300), Some(300)]);
    }

    #[test]
    fn a_retry_that_lacks_a_copy_does_not_wait_for_a_time_from_a_wrong_clock() {
        let minute = Duration::from_secs(60);
        let schedule: Schedule = [minute].into_iter().collect();
        let wait_delays = &WaitDelays::new([&schedule], true);
        let rules =
            RetryRules { now: UnixMillis(0), schedule: &schedule, timeout: minute, wait_delays };
        let found = [minute, 365 * 24 * 60 * minute].map(|left| {
            let mut state = State { status: Status::Failed, ..State::NEW };
            state.progress.not_before = Some(rules.now + left);
            (rescue(state, &rules).state.status, state.copy_queue(&rules))
        });
        assert_eq!(
            found,
            [(Status::Failed, CopyQueue::Wait(minute)), (Status::Pending, CopyQueue::Due)]
        );
    }
}
