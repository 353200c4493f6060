//! A vote that waits for its server to claim it is *on offer*. While its endpoint is paused or cannot
//! be used, the offer is *withdrawn* to the backlog, and its window stands still.

use std::time::Duration;

use super::{AttemptDetail, Reason, State, Status, Transition};
use crate::time::UnixMillis;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    /// Finds the vote by its player.
    pub player_hash: i64,
    pub window: Duration,
}

pub(super) fn make(state: State, offer: Offer, now: UnixMillis) -> Transition {
    let ended_at = state.offer_ended_at.unwrap_or(now);
    let used = state.offered_at.map(|at| ended_at.since(at)).unwrap_or_default();
    let mut change = Transition::stay(state).pend(Some(Reason::AwaitingClaim));
    change.state.player_hash = Some(offer.player_hash);
    change.state.offered_at = Some(now - used);
    change.state.offer_ended_at = None;
    change.state.overdue_at = Some(now + offer.window.saturating_sub(used));
    change
}

/// It waits in the backlog for `reason`, and comes back with what is left of its window.
pub fn withdraw(state: State, reason: Reason, now: UnixMillis) -> Transition {
    Transition::stay(State { offer_ended_at: Some(now), ..state }).pend(Some(reason))
}

/// A server may have listed and rewarded a vote just before its offer ended. Its word still counts,
/// or a resume or a replay would reward the player again.
pub fn may_be_acked(state: &State) -> bool {
    state.offered_at.is_some()
        && (state.status == Status::Pending || state.reason == Some(Reason::Unclaimed))
}

pub fn claim(mut state: State, now: UnixMillis) -> Transition {
    state.progress.attempts = state.progress.attempts.saturating_add(1);
    state.offer_ended_at = Some(now);
    Transition::stay(state)
        .finish(Status::Delivered, Some(Reason::Claimed))
        .log(Some(state.progress.attempts), AttemptDetail::default())
}

pub fn end_unclaimed(state: State, words: &str) -> Transition {
    Transition::stay(state)
        .finish(Status::Exhausted, Some(Reason::Unclaimed))
        .log(None, AttemptDetail::error(words))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::backlog;

    const HOUR: Duration = Duration::from_secs(3600);
    const START: UnixMillis = UnixMillis(1_780_300_000_000);

    fn offer(state: State, hours: u32, after_hours: u32) -> State {
        make(state, Offer { player_hash: 1, window: HOUR * hours }, START + HOUR * after_hours)
            .state
    }

    #[test]
    fn the_window_stands_still_while_the_offer_is_withdrawn() {
        let paused = withdraw(offer(State::NEW, 24, 0), Reason::Paused, START + HOUR * 10).state;
        assert_eq!(offer(paused, 24, 100).overdue_at, Some(START + HOUR * 114));
    }

    #[test]
    fn another_window_counts_from_the_first_offer() {
        let withdrawn = withdraw(offer(State::NEW, 24, 0), Reason::EndpointBusy, START + HOUR * 10);
        let ends = [48, 2].map(|hours| offer(withdrawn.state, hours, 10).overdue_at);
        assert_eq!(ends, [Some(START + HOUR * 48), Some(START + HOUR * 10)]);
    }

    #[test]
    fn a_replay_has_a_whole_window() {
        let unclaimed = end_unclaimed(offer(State::NEW, 24, 0), "").state;
        let replayed = backlog::replay(unclaimed).unwrap().state;
        assert_eq!(offer(replayed, 24, 30).overdue_at, Some(START + HOUR * 54));
    }
}
