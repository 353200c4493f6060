//! What a message means, given what the log says of its delivery.

use std::time::Duration;

use super::{AttemptDetail, NextAction, Progress, Reason, RetryRules, State, Status, Transition};

/// How long a delivery that has had an attempt waits for its endpoint to be set up again.
const UNUSABLE_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
/// From this interruption on, a delivery waits, in case it is what brings the daemon down.
const INTERRUPTIONS_BEFORE_WAIT: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Source,
    /// One of our own messages.
    Copy(Progress),
}

/// What may happen if the table finds that an attempt is due.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    Open,
    /// Hand it to our queues, and attempt when it comes back.
    Defer,
    Park(Reason),
    /// The config does not allow a request, for this reason, put in these words.
    Refuse(Reason, String),
    /// The contract rules a request out.
    GiveUp(Reason),
}

/// The delivery table. `body_differs` compares the message with what the log holds.
///
/// The caller has waited for any request that this process has in flight for the delivery, so a
/// `sending` here is a stale one.
pub fn arrive(
    logged: Option<State>,
    arrival: Arrival,
    body_differs: bool,
    admission: &Admission,
    rules: &RetryRules<'_>,
) -> Transition {
    let proceed = |step| pass(step, admission, rules);
    match (logged, arrival) {
        (None, Arrival::Source) => proceed(Transition::stay(State::NEW)),
        (None, Arrival::Copy(copy)) => proceed(rebuild(State::NEW, copy)),
        (Some(row), Arrival::Copy(copy)) if knows_more(copy, &row) => proceed(rebuild(row, copy)),
        (Some(row), Arrival::Source) if starts_afresh(&row, body_differs) => {
            proceed(Transition::stay(row.next_run()))
        }
        (Some(row), Arrival::Source) if row.status.is_terminal() => {
            Transition::stay(State { duplicates: row.duplicates.saturating_add(1), ..row })
        }
        (Some(row), _) if row.status.is_terminal() => Transition::stay(row),
        (Some(row), _) if row.status == Status::Sending => resume(row, admission, rules),
        (Some(row), Arrival::Copy(copy)) if is_awaited(copy, &row) => {
            proceed(Transition::stay(row))
        }
        (Some(row), _) if row.confirmed => Transition::stay(row),
        (Some(row), _) => {
            Transition { next: NextAction::Publish(row.route(rules)), ..Transition::stay(row) }
        }
    }
}

/// Whether the log has moved on from this copy.
pub fn is_surplus(copy: Progress, row: &State) -> bool {
    !knows_more(copy, row) && (row.status.is_terminal() || !is_awaited(copy, row))
}

fn knows_more(copy: Progress, row: &State) -> bool {
    let has_result = matches!(row.status, Status::Delivered | Status::Exhausted);
    copy.run > row.progress.run
        || (copy.run == row.progress.run && copy.copy > row.progress.copy && !has_result)
}

fn is_awaited(copy: Progress, row: &State) -> bool {
    (copy.run, copy.copy) == (row.progress.run, row.progress.copy)
}

fn starts_afresh(row: &State, body_differs: bool) -> bool {
    let is_fixable = matches!(row.reason, Some(Reason::NoUsername | Reason::Rejected));
    row.status == Status::Skipped || (is_fixable && body_differs)
}

fn rebuild(row: State, mut progress: Progress) -> Transition {
    // After a power loss the log and a copy may each know of attempts that the other does not.
    if progress.run == row.progress.run {
        progress.attempts = progress.attempts.max(row.progress.attempts);
    }
    let mut step = Transition::stay(row).close_stale_request();
    step.state.progress = progress;
    step.mark(if progress.attempts > 0 { Status::Failed } else { Status::Pending }, None)
}

fn resume(row: State, admission: &Admission, rules: &RetryRules<'_>) -> Transition {
    let step = Transition::stay(row).close_stale_request();
    match wait_after_interruptions(&step.state, rules) {
        Some(gap) => step.retry_in(gap, Reason::Interrupted, rules),
        None => pass(step, admission, rules),
    }
}

/// The uncounted wait of a delivery that keeps being interrupted.
pub(super) fn wait_after_interruptions(state: &State, rules: &RetryRules<'_>) -> Option<Duration> {
    let gaps = rules.schedule.gaps();
    let index = state.interruptions.checked_sub(INTERRUPTIONS_BEFORE_WAIT)? as usize;
    gaps.get(index).or(gaps.last()).copied().or_else(|| rules.wait_delays.delays().next())
}

fn pass(step: Transition, admission: &Admission, rules: &RetryRules<'_>) -> Transition {
    if step.state.progress.not_before.is_some_and(|at| at > rules.now) {
        return step.publish(rules);
    }
    match admission {
        Admission::Open => step.send(rules),
        Admission::Defer => step.mark(Status::Pending, None).publish(rules),
        Admission::Park(reason) => park(step, *reason, rules),
        Admission::Refuse(_, words) if step.state.has_tried() => await_config(step, words, rules),
        Admission::Refuse(reason, words) => {
            step.finish(Status::Skipped, Some(*reason)).log(None, AttemptDetail::error(words))
        }
        Admission::GiveUp(reason) => {
            step.finish(Status::Exhausted, Some(*reason)).log(None, AttemptDetail::default())
        }
    }
}

fn park(mut step: Transition, reason: Reason, rules: &RetryRules<'_>) -> Transition {
    step.state.progress.not_before = None;
    step.mark(Status::Pending, Some(reason)).publish(rules)
}

fn await_config(mut step: Transition, words: &str, rules: &RetryRules<'_>) -> Transition {
    let since = *step.state.unusable_since.get_or_insert(rules.now);
    if rules.now.since(since) >= UNUSABLE_FOR {
        return step
            .finish(Status::Exhausted, Some(Reason::Expired))
            .log(None, AttemptDetail::error(words));
    }
    park(step, Reason::EndpointUnusable, rules)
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
        let rows = [
            // The log says, a source message (same body, other body), an old copy, the current copy.
            (None, [Send, Send, Send, Send]),
            (row(Skipped, Some(NotVerified), false), [Send, Send, Nothing, Nothing]),
            (row(Exhausted, Some(NoUsername), false), [Nothing, Send, Nothing, Nothing]),
            (row(Exhausted, Some(Rejected), false), [Nothing, Send, Nothing, Nothing]),
            (row(Exhausted, Some(AttemptsUsed), false), [Nothing; 4]),
            (row(Delivered, None, false), [Nothing; 4]),
            (row(Sending, None, false), [Send; 4]),
            (
                row(Failed, None, false),
                [Publish(CopyQueue::Due), Publish(CopyQueue::Due), Publish(CopyQueue::Due), Send],
            ),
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
    fn a_copy_that_knows_more_rebuilds_the_row_but_never_undoes_a_result() {
        let ahead = Progress { attempts: 2, ..at(5) };
        let step =
            decide(row(Status::Failed, None, true), Arrival::Copy(ahead), false, Admission::Open);
        assert_eq!((step.next, step.state.progress), (NextAction::Send, ahead));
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
        let step = decide(None, Arrival::Copy(early), false, Admission::Open);
        assert_eq!(
            (step.next, step.state.progress.copy),
            (NextAction::Publish(CopyQueue::Wait(MINUTE)), 3)
        );
    }

    #[test]
    fn the_third_interruption_waits_uncounted() {
        let waits = [0, 1, 2, 3, 9].map(|interruptions| {
            let stale = State { status: Status::Sending, interruptions, ..State::NEW };
            let step = decide(Some(stale), Arrival::Source, false, Admission::Open);
            assert_eq!(
                (step.entries[0].reason, step.state.progress.attempts),
                (Some(Reason::Interrupted), 0)
            );
            step.next
        });
        let wait = |minutes| NextAction::Publish(CopyQueue::Wait(minutes * MINUTE));
        assert_eq!(waits, [NextAction::Send, NextAction::Send, wait(1), wait(5), wait(5)]);
    }

    #[test]
    fn a_config_slip_skips_a_new_delivery_but_parks_a_tried_one_for_seven_days() {
        let slip = || Admission::Refuse(Reason::NotConfigured, "no URL".into());
        assert_eq!(decide(None, Arrival::Source, false, slip()).state.status, Status::Skipped);
        let reason_after = |waited| {
            let parked =
                State { progress: at(2), unusable_since: Some(NOW - waited), ..State::NEW };
            decide(Some(parked), Arrival::Copy(at(2)), false, slip()).state.reason
        };
        assert_eq!(reason_after(UNUSABLE_FOR - MINUTE), Some(Reason::EndpointUnusable));
        assert_eq!(reason_after(UNUSABLE_FOR), Some(Reason::Expired));
    }
}
