//! What a message means, given what the log says of its delivery.

use std::time::Duration;

use super::admission::{self, Admission};
use super::state::LATE_COPY_GRACE;
use super::{NextAction, Progress, Reason, RetryRules, State, Status, Transition};

/// A copy that is early by no more than this, as clocks round, is not worth another wait.
const EARLY_TOLERANCE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Source,
    /// One of our own messages.
    Copy(Progress),
}

/// `body_differs` compares the message with what the log holds. A `sending` in the log is a
/// request that is open now, and no message interrupts or repeats it.
pub fn arrive(
    logged: Option<State>,
    arrival: Arrival,
    body_differs: bool,
    admission: &Admission,
    rules: &RetryRules<'_>,
) -> Transition {
    let proceed = |state| proceed(state, admission, rules);
    let Arrival::Copy(copy) = arrival else {
        return match logged {
            None => proceed(State::NEW),
            Some(row) if starts_afresh(&row, body_differs) => proceed(row.next_run()),
            Some(row) if row.status.is_terminal() => {
                Transition::stay(State { duplicates: row.duplicates.saturating_add(1), ..row })
            }
            // Wait for the result: after a rejection, a message with another body starts a new run.
            Some(row) if row.status == Status::Sending && !row.confirmed => wait(row),
            Some(row) => handle_stale_message(row),
        };
    };
    match logged {
        None => proceed(rebuild(State::NEW, copy)),
        Some(row) if row.erased => Transition::stay(row),
        Some(row) if row.status != Status::Sending && copy_is_newer_than_row(copy, &row) => {
            proceed(rebuild(row, copy))
        }
        Some(row) if row.status.is_terminal() => Transition::stay(row),
        Some(row) if copy.copy < row.progress.copy => handle_stale_message(row),
        Some(row) if row.status == Status::Failed && copy.copy == row.progress.copy => {
            proceed(after_wait(row, rules))
        }
        // A safety copy is back after its hour. Publish it again, and leave the backlog as it is.
        Some(row) => replace_copy(row, copy, rules),
    }
}

fn replace_copy(mut row: State, copy: Progress, rules: &RetryRules<'_>) -> Transition {
    row.progress.copy = copy.copy;
    Transition::stay(row).publish(rules)
}

/// For a message that [`NextAction::Wait`] has held long enough: it is replaced by a copy.
pub fn stop_waiting(row: State, rules: &RetryRules<'_>) -> Transition {
    if row.status == Status::Sending {
        return Transition::stay(row).publish(rules);
    }
    // Keep the copy's number. With a new one, two copies would keep making each other stale.
    Transition { next: NextAction::Publish(row.copy_queue(rules)), ..Transition::stay(row) }
}

fn wait(row: State) -> Transition {
    Transition { next: NextAction::Wait, ..Transition::stay(row) }
}

/// The message is older than the log's row. It may be acked once a later copy is confirmed.
fn handle_stale_message(row: State) -> Transition {
    if row.confirmed { Transition::stay(row) } else { wait(row) }
}

fn copy_is_newer_than_row(copy: Progress, row: &State) -> bool {
    let has_result =
        matches!(row.status, Status::Delivered | Status::Exhausted) || row.is_cancelled();
    copy.run > row.progress.run
        || (copy.run == row.progress.run && copy.copy > row.progress.copy && !has_result)
}

fn starts_afresh(row: &State, body_differs: bool) -> bool {
    let is_fixable = matches!(row.reason, Some(Reason::NoUsername | Reason::Rejected));
    !row.is_cancelled() && (row.status == Status::Skipped || (is_fixable && body_differs))
}

fn rebuild(mut row: State, mut progress: Progress) -> State {
    if progress.run > row.progress.run {
        row.offered_at = None;
    }
    // After a power loss the log and a copy may each know of attempts that the other does not.
    if progress.run == row.progress.run {
        progress.attempts = progress.attempts.max(row.progress.attempts);
    }
    progress.copy = progress.copy.max(row.progress.copy);
    // With a reason it counts as having waited, so an unusable endpoint does not get it skipped.
    State { progress, status: Status::Pending, reason: Some(Reason::EndpointBusy), ..row }
}

/// The queue's TTL has run out, so that much of the wait is over, whatever our clock says.
fn after_wait(mut row: State, rules: &RetryRules<'_>) -> State {
    if let (Some(due), Some(overdue)) = (row.progress.not_before, row.overdue_at) {
        let left = due.since(overdue - LATE_COPY_GRACE);
        row.progress.not_before = Some(due.min(rules.now + left));
    }
    row
}

/// Acts on the delivery's current message. If it has to wait, a new copy replaces that message.
fn proceed(mut state: State, admission: &Admission, rules: &RetryRules<'_>) -> Transition {
    state.confirmed = false;
    if state.wait_left(rules) > EARLY_TOLERANCE {
        let reason = state.reason.filter(|_| state.status == Status::Failed);
        return Transition::stay(state).mark(Status::Failed, reason).publish(rules);
    }
    let change = admission::apply(state, admission, rules);
    if change.state.status == Status::Pending { change.publish(rules) } else { change }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::{CopyQueue, Schedule, WaitDelays};
    use crate::time::UnixMillis;

    const NOW: UnixMillis = UnixMillis(1_000_000_000);
    const MINUTE: Duration = Duration::from_secs(60);

    fn decide(
        logged: Option<State>,
        arrival: Arrival,
        body_differs: bool,
        admission: Admission,
    ) -> Transition {
        let schedule: Schedule = [MINUTE, 5 * MINUTE].into_iter().collect();
        let wait_delays = WaitDelays::new([&schedule], false);
        arrive(
            logged,
            arrival,
            body_differs,
            &admission,
            &RetryRules {
                now: NOW,
                schedule: &schedule,
                timeout: MINUTE,
                wait_delays: &wait_delays,
            },
        )
    }

    fn at(copy: u32) -> Progress {
        Progress { run: 1, attempts: 1, copy, not_before: None }
    }

    fn row(status: Status, reason: Option<Reason>, confirmed: bool) -> Option<State> {
        Some(State { status, reason, confirmed, progress: at(2), ..State::NEW })
    }

    #[test]
    fn each_row_of_the_table() {
        use {NextAction::*, Reason::*, Status::*};
        const AGAIN: NextAction = Publish(CopyQueue::Safety);
        let rows = [
            // The log says, a source message (same body, other body), an old copy, the current copy.
            (None, [Send, Send, Send, Send]),
            (row(Skipped, Some(NotVerified), false), [Send, Send, Nothing, Nothing]),
            (row(Exhausted, Some(NoUsername), false), [Nothing, Send, Nothing, Nothing]),
            (row(Exhausted, Some(Rejected), false), [Nothing, Send, Nothing, Nothing]),
            (row(Exhausted, Some(AttemptsUsed), false), [Nothing; 4]),
            (row(Delivered, None, false), [Nothing; 4]),
            (row(Sending, None, false), [Wait, Wait, Wait, AGAIN]),
            (row(Sending, None, true), [Nothing, Nothing, Nothing, AGAIN]),
            (row(Pending, Some(Paused), false), [Wait, Wait, Wait, AGAIN]),
            (row(Pending, Some(Paused), true), [Nothing, Nothing, Nothing, AGAIN]),
            (row(Failed, None, false), [Wait, Wait, Wait, Send]),
            (row(Failed, None, true), [Nothing, Nothing, Nothing, Send]),
        ];
        let messages = [
            (Arrival::Source, false),
            (Arrival::Source, true),
            (Arrival::Copy(at(1)), false),
            (Arrival::Copy(at(2)), false),
        ];
        for (logged, expected) in rows {
            let found = messages
                .map(|(arrival, differs)| decide(logged, arrival, differs, Admission::Open).next);
            assert_eq!(found, expected, "{logged:?}");
        }
    }

    #[test]
    fn a_retry_that_was_planned_under_a_wrong_clock_is_sent_when_its_copy_comes() {
        for ahead in [10 * MINUTE, 365 * 24 * 60 * MINUTE] {
            let progress = Progress { not_before: Some(NOW + ahead), ..at(2) };
            let overdue_at = Some(NOW + ahead + LATE_COPY_GRACE);
            let row = State { status: Status::Failed, progress, overdue_at, ..State::NEW };
            let found = decide(Some(row), Arrival::Copy(progress), false, Admission::Open);
            assert_eq!(found.next, NextAction::Send);
        }
    }

    #[test]
    fn so_is_one_whose_copy_was_confirmed_after_the_clock_had_been_put_right() {
        let progress = Progress { not_before: Some(NOW + 365 * 24 * 60 * MINUTE), ..at(2) };
        let planned = State { status: Status::Failed, progress, ..State::NEW };
        let row = planned.confirm(2, CopyQueue::Wait(MINUTE), NOW - MINUTE);
        let found = decide(Some(row), Arrival::Copy(progress), false, Admission::Open);
        assert_eq!(found.next, NextAction::Send);
    }

    #[test]
    fn a_copy_that_knows_more_rebuilds_the_row_but_never_undoes_a_result() {
        let ahead = Progress { attempts: 2, ..at(5) };
        let change =
            decide(row(Status::Failed, None, true), Arrival::Copy(ahead), false, Admission::Open);
        assert_eq!((change.next, change.state.progress), (NextAction::Send, ahead));
        for ended in [Status::Delivered, Status::Exhausted] {
            assert_eq!(
                decide(row(ended, None, true), Arrival::Copy(ahead), false, Admission::Open).next,
                NextAction::Nothing
            );
        }
        let forked = decide(
            row(Status::Failed, None, true),
            Arrival::Copy(Progress { attempts: 0, ..ahead }),
            false,
            Admission::Open,
        );
        assert_eq!(forked.state.progress.attempts, 1);
    }

    #[test]
    fn an_early_copy_hops_again() {
        let early = Progress { not_before: Some(NOW + 4 * MINUTE), ..at(2) };
        let change = decide(None, Arrival::Copy(early), false, Admission::Open);
        assert_eq!(
            (change.next, change.state.progress.copy),
            (NextAction::Publish(CopyQueue::Wait(MINUTE)), 3)
        );
    }

    #[test]
    fn a_config_slip_skips_a_new_delivery_but_keeps_a_tried_one() {
        let slip = || Admission::Refuse(Reason::NotConfigured, "no URL".into());
        assert_eq!(decide(None, Arrival::Source, false, slip()).state.status, Status::Skipped);
        let retry = decide(row(Status::Failed, None, true), Arrival::Copy(at(2)), false, slip());
        assert_eq!(retry.state.reason, Some(Reason::EndpointUnusable));
    }
}
