//! What a message means, given what the log says of its delivery.

use std::time::Duration;

use super::{Detail, Next, Position, Reason, Rules, State, Status, Step};

/// How long a delivery that has had an attempt waits for its endpoint to be set up again.
const UNUSABLE_FOR: Duration = Duration::from_secs(7 * 24 * 3600);
/// From this interruption on, a delivery waits, in case it is what brings the daemon down.
const SUSPECT_AFTER: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrival {
    Source,
    /// One of our own messages.
    Copy(Position),
}

/// What may happen if the table finds that an attempt is due.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Gate {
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
    gate: &Gate,
    rules: &Rules<'_>,
) -> Step {
    let proceed = |step| pass(step, gate, rules);
    match (logged, arrival) {
        (None, Arrival::Source) => proceed(Step::stay(State::NEW)),
        (None, Arrival::Copy(copy)) => proceed(rebuild(State::NEW, copy)),
        (Some(row), Arrival::Copy(copy)) if knows_more(copy, &row) => proceed(rebuild(row, copy)),
        (Some(row), Arrival::Source) if starts_afresh(&row, body_differs) => {
            proceed(Step::stay(row.next_run()))
        }
        (Some(row), Arrival::Source) if row.status.is_terminal() => {
            Step::stay(State { duplicates: row.duplicates.saturating_add(1), ..row })
        }
        (Some(row), _) if row.status.is_terminal() => Step::stay(row),
        (Some(row), _) if row.status == Status::Sending => resume(row, gate, rules),
        (Some(row), Arrival::Copy(copy)) if is_awaited(copy, &row) => proceed(Step::stay(row)),
        (Some(row), _) if row.confirmed => Step::stay(row),
        (Some(row), _) => Step { next: Next::Publish(row.route(rules)), ..Step::stay(row) },
    }
}

/// Whether the log has moved on from this copy.
pub fn is_surplus(copy: Position, row: &State) -> bool {
    !knows_more(copy, row) && (row.status.is_terminal() || !is_awaited(copy, row))
}

fn knows_more(copy: Position, row: &State) -> bool {
    let has_result = matches!(row.status, Status::Delivered | Status::Exhausted);
    copy.run > row.position.run
        || (copy.run == row.position.run && copy.copy > row.position.copy && !has_result)
}

fn is_awaited(copy: Position, row: &State) -> bool {
    (copy.run, copy.copy) == (row.position.run, row.position.copy)
}

fn starts_afresh(row: &State, body_differs: bool) -> bool {
    let mendable = matches!(row.reason, Some(Reason::NoUsername | Reason::Rejected));
    row.status == Status::Skipped || (mendable && body_differs)
}

fn rebuild(row: State, mut position: Position) -> Step {
    // After a power loss the log and a copy may each know of attempts that the other does not.
    if position.run == row.position.run {
        position.attempts = position.attempts.max(row.position.attempts);
    }
    let mut step = Step::stay(row).close_stale_request();
    step.state.position = position;
    step.mark(if position.attempts > 0 { Status::Failed } else { Status::Pending }, None)
}

fn resume(row: State, gate: &Gate, rules: &Rules<'_>) -> Step {
    let step = Step::stay(row).close_stale_request();
    match quarantine(&step.state, rules) {
        Some(gap) => step.retry_in(gap, Reason::Interrupted, rules),
        None => pass(step, gate, rules),
    }
}

/// The uncounted wait of a delivery that keeps being interrupted.
pub(super) fn quarantine(state: &State, rules: &Rules<'_>) -> Option<Duration> {
    let gaps = rules.schedule.gaps();
    let index = state.interruptions.checked_sub(SUSPECT_AFTER)? as usize;
    gaps.get(index).or(gaps.last()).copied().or_else(|| rules.ladder.rungs().next())
}

fn pass(step: Step, gate: &Gate, rules: &Rules<'_>) -> Step {
    if step.state.position.not_before.is_some_and(|at| at > rules.now) {
        return step.publish(rules);
    }
    match gate {
        Gate::Open => step.send(rules),
        Gate::Defer => step.mark(Status::Pending, None).publish(rules),
        Gate::Park(reason) => park(step, *reason, rules),
        Gate::Refuse(_, words) if step.state.has_tried() => await_config(step, words, rules),
        Gate::Refuse(reason, words) => {
            step.finish(Status::Skipped, Some(*reason)).log(None, Detail::error(words))
        }
        Gate::GiveUp(reason) => {
            step.finish(Status::Exhausted, Some(*reason)).log(None, Detail::default())
        }
    }
}

fn park(mut step: Step, reason: Reason, rules: &Rules<'_>) -> Step {
    step.state.position.not_before = None;
    step.mark(Status::Pending, Some(reason)).publish(rules)
}

fn await_config(mut step: Step, words: &str, rules: &Rules<'_>) -> Step {
    let since = *step.state.unusable_since.get_or_insert(rules.now);
    if rules.now.since(since) >= UNUSABLE_FOR {
        return step
            .finish(Status::Exhausted, Some(Reason::Expired))
            .log(None, Detail::error(words));
    }
    park(step, Reason::EndpointUnusable, rules)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::delivery::{Ladder, Route, Schedule};
    use crate::time::Millis;

    const NOW: Millis = Millis(1_000_000_000);
    const MINUTE: Duration = Duration::from_secs(60);

    fn decide(logged: Option<State>, arrival: Arrival, body_differs: bool, gate: Gate) -> Step {
        let schedule: Schedule = [MINUTE, 5 * MINUTE].into_iter().collect();
        let ladder = Ladder::new([&schedule], false);
        arrive(
            logged,
            arrival,
            body_differs,
            &gate,
            &Rules { now: NOW, schedule: &schedule, timeout: MINUTE, ladder: &ladder },
        )
    }

    fn at(copy: u32) -> Position {
        Position { run: 1, attempts: 1, copy, not_before: None }
    }

    fn row(status: Status, reason: Option<Reason>, confirmed: bool) -> Option<State> {
        Some(State { status, reason, confirmed, position: at(2), ..State::NEW })
    }

    #[test]
    fn each_row_of_the_table() {
        use {Next::*, Reason::*, Status::*};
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
                [Publish(Route::Due), Publish(Route::Due), Publish(Route::Due), Send],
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
                .map(|(arrival, differs)| decide(logged, arrival, differs, Gate::Open).next);
            assert_eq!(found, expected, "{logged:?}");
        }
    }

    #[test]
    fn a_copy_that_knows_more_rebuilds_the_row_but_never_undoes_a_result() {
        let ahead = Position { attempts: 2, ..at(5) };
        let step = decide(row(Status::Failed, None, true), Arrival::Copy(ahead), false, Gate::Open);
        assert_eq!((step.next, step.state.position), (Next::Send, ahead));
        for ended in [Status::Delivered, Status::Exhausted] {
            assert_eq!(
                decide(row(ended, None, true), Arrival::Copy(ahead), false, Gate::Open).next,
                Next::Nothing
            );
        }
        let forked = decide(
            row(Status::Failed, None, true),
            Arrival::Copy(Position { attempts: 0, ..ahead }),
            false,
            Gate::Open,
        );
        assert_eq!(forked.state.position.attempts, 1);
    }

    #[test]
    fn an_early_copy_hops_again() {
        let early = Position { not_before: Some(NOW + 4 * MINUTE), ..at(2) };
        let step = decide(None, Arrival::Copy(early), false, Gate::Open);
        assert_eq!((step.next, step.state.position.copy), (Next::Publish(Route::Wait(MINUTE)), 3));
    }

    #[test]
    fn the_third_interruption_waits_uncounted() {
        let waits = [0, 1, 2, 3, 9].map(|interruptions| {
            let stale = State { status: Status::Sending, interruptions, ..State::NEW };
            let step = decide(Some(stale), Arrival::Source, false, Gate::Open);
            assert_eq!(
                (step.entries[0].reason, step.state.position.attempts),
                (Some(Reason::Interrupted), 0)
            );
            step.next
        });
        let wait = |minutes| Next::Publish(Route::Wait(minutes * MINUTE));
        assert_eq!(waits, [Next::Send, Next::Send, wait(1), wait(5), wait(5)]);
    }

    #[test]
    fn a_config_slip_skips_a_new_delivery_but_parks_a_tried_one_for_seven_days() {
        let slip = || Gate::Refuse(Reason::NotConfigured, "no URL".into());
        assert_eq!(decide(None, Arrival::Source, false, slip()).state.status, Status::Skipped);
        let reason_after = |waited| {
            let parked =
                State { position: at(2), unusable_since: Some(NOW - waited), ..State::NEW };
            decide(Some(parked), Arrival::Copy(at(2)), false, slip()).state.reason
        };
        assert_eq!(reason_after(UNUSABLE_FOR - MINUTE), Some(Reason::EndpointUnusable));
        assert_eq!(reason_after(UNUSABLE_FOR), Some(Reason::Expired));
    }
}
