//! Drives the pure core through crashes, duplicates, reordering, lost copies and replays.
//!
//! A worker takes one small step at a time, as the daemon's pipeline does, so that a fault can
//! land between any two of them.

use std::collections::HashMap;
use std::time::Duration;

use proptest::prelude::*;

use super::ack::{AckState, may_ack};
use super::*;
use crate::event::tests::seeded;
use crate::time::UnixMillis;

const EVENTS: usize = 3;
const GAPS: [u64; 2] = [1, 60];

#[derive(Clone, Copy, Debug)]
enum Move {
    Take(usize),
    Work(usize, u8),
    Kill,
    PowerLoss,
    Duplicate(usize),
    LoseCopy(usize),
    Replay(usize),
    Recall(usize),
    Rescue,
    Wait(u64),
}

#[derive(Clone, Copy, Debug)]
struct Message {
    event: usize,
    arrival: Arrival,
    ready_at: UnixMillis,
}

#[derive(Clone, Copy, Debug)]
enum Phase {
    Arrived,
    Send(State),
    Settle(State, Verdict),
    Publish(State, CopyQueue),
    Confirm(State, CopyQueue),
    Sync(State),
    Ack(AckState),
}

#[derive(Clone, Default)]
struct Log {
    rows: HashMap<usize, State>,
    entries: Vec<(usize, AttemptEntry)>,
}

#[derive(Default)]
struct World {
    seconds: u64,
    queue: Vec<Message>,
    workers: Vec<(Message, Phase)>,
    log: Log,
    disk: Log,
    /// Every copy that the broker has ever taken, by event and number.
    published: Vec<(usize, u32)>,
    requests: [usize; EVENTS],
    lost_power: bool,
}

impl World {
    fn now(&self) -> UnixMillis {
        UnixMillis(0) + Duration::from_secs(self.seconds)
    }

    fn with_rules<T>(&self, decide: impl FnOnce(&RetryRules<'_>) -> T) -> T {
        let schedule: Schedule = GAPS.map(Duration::from_secs).into_iter().collect();
        let wait_delays = WaitDelays::new([&schedule], false);
        decide(&RetryRules {
            now: self.now(),
            schedule: &schedule,
            timeout: Duration::from_secs(10),
            wait_delays: &wait_delays,
        })
    }

    fn is_claimed(&self, event: usize) -> bool {
        self.workers.iter().any(|(message, _)| message.event == event)
    }

    fn commit(&mut self, event: usize, step: Transition) -> Phase {
        self.log.rows.insert(event, step.state);
        self.log.entries.extend(step.entries.into_iter().map(|entry| (event, entry)));
        match step.next {
            NextAction::Send => Phase::Send(step.state),
            NextAction::Publish(route) => Phase::Publish(step.state, route),
            NextAction::Nothing => Phase::Sync(step.state),
        }
    }

    fn publish(&mut self, event: usize, state: State, route: CopyQueue) {
        self.published.push((event, state.progress.copy));
        self.queue.push(Message {
            event,
            arrival: Arrival::Copy(state.progress),
            ready_at: self.now() + route.delay(),
        });
    }

    /// Replay, recall and rescue. Their publish may never happen.
    fn reenter(&mut self, event: usize, step: Transition, publish: bool) {
        if let (Phase::Publish(state, route), true) = (self.commit(event, step), publish) {
            self.publish(event, state, route);
            self.log.rows.insert(event, state.confirm(state.progress.copy, route, self.now()));
        }
    }

    fn work(&mut self, message: Message, phase: Phase, rng: u8) -> Option<Phase> {
        let event = message.event;
        Some(match phase {
            Phase::Arrived => {
                let admission = match rng % 8 {
                    1 => Admission::Park(Reason::EndpointBusy),
                    2 => Admission::Defer,
                    3 => Admission::Refuse(Reason::NotVerified, String::new()),
                    _ => Admission::Open,
                };
                let logged = self.log.rows.get(&event).copied();
                let step = self
                    .with_rules(|rules| arrive(logged, message.arrival, false, &admission, rules));
                if step.next == NextAction::Send {
                    let not_before =
                        logged.filter(|row| row.progress.copy == step.state.progress.copy);
                    assert!(
                        not_before
                            .and_then(|row| row.progress.not_before)
                            .is_none_or(|at| at <= self.now())
                    );
                }
                self.commit(event, step)
            }
            Phase::Send(state) => {
                self.requests[event] += 1;
                let verdict = match rng % 10 {
                    1 => Verdict::Delivered(None),
                    2 => Verdict::Rejected,
                    3 => Verdict::RetryAfter(Duration::from_secs(90)),
                    4 => Verdict::StaleConnection,
                    5 => Verdict::NoReply(FailureCause::Local),
                    6 => Verdict::NoReply(FailureCause::UnsafeAddress),
                    _ => Verdict::NoReply(FailureCause::Timeout),
                };
                Phase::Settle(state, verdict)
            }
            Phase::Settle(state, verdict) => {
                let step = self
                    .with_rules(|rules| settle(state, verdict, AttemptDetail::default(), rules));
                self.commit(event, step)
            }
            Phase::Publish(state, route) => {
                self.publish(event, state, route);
                Phase::Confirm(state, route)
            }
            Phase::Confirm(state, route) => {
                let now = self.now();
                let copy = state.progress.copy;
                self.log.rows.entry(event).and_modify(|row| *row = row.confirm(copy, route, now));
                Phase::Sync(state.confirm(copy, route, now))
            }
            Phase::Sync(state) => {
                self.disk = self.log.clone();
                Phase::Ack(AckState::Logged(state))
            }
            Phase::Ack(ack_state) => {
                assert!(may_ack(&[ack_state]).is_some(), "a finished pipeline must be able to ack");
                self.check_safe_to_ack(event, ack_state);
                return None;
            }
        })
    }

    /// Judges by what the model's disk and broker hold, not by what the core believes.
    fn check_safe_to_ack(&self, event: usize, ack_state: AckState) {
        let AckState::Logged(state) = ack_state else { panic!() };
        let row = self.disk.rows[&event];
        let replayed_since = row.progress.run > state.progress.run;
        let has_copy = self.published.contains(&(event, state.progress.copy));
        assert!(
            row.status.is_terminal() || replayed_since || has_copy,
            "acked {row:?} with no copy"
        );
    }

    fn apply(&mut self, action: Move) {
        let now = self.now();
        let pick = |index: usize, of: usize| index.checked_rem(of);
        match action {
            Move::Take(index) => {
                let free =
                    |message: &Message| message.ready_at <= now && !self.is_claimed(message.event);
                let ready: Vec<_> =
                    (0..self.queue.len()).filter(|at| free(&self.queue[*at])).collect();
                if let Some(at) = pick(index, ready.len()) {
                    self.workers.push((self.queue.remove(ready[at]), Phase::Arrived));
                }
            }
            Move::Work(index, rng) => {
                let Some(at) = pick(index, self.workers.len()) else { return };
                let (message, phase) = self.workers.remove(at);
                let next = self.work(message, phase, rng);
                self.workers.extend(next.map(|phase| (message, phase)));
            }
            Move::Kill => self.queue.extend(self.workers.drain(..).map(|(message, _)| message)),
            Move::PowerLoss => {
                self.apply(Move::Kill);
                self.log = self.disk.clone();
                self.lost_power = true;
            }
            Move::Duplicate(event) => {
                self.queue.push(Message { event, arrival: Arrival::Source, ready_at: now })
            }
            Move::LoseCopy(index) => {
                if let Some(at) = pick(index, self.queue.len())
                    .filter(|at| self.queue[*at].arrival != Arrival::Source)
                {
                    self.queue.remove(at);
                }
            }
            Move::Replay(event) => {
                if let Some(Ok(step)) =
                    self.log.rows.get(&event).map(|row| reentry::replay(*row, now))
                {
                    self.reenter(event, step, self.seconds.is_multiple_of(2));
                    self.disk = self.log.clone();
                }
            }
            Move::Recall(event) => {
                if let Some(row) = self.log.rows.get(&event).filter(|row| row.is_parked()) {
                    self.reenter(event, reentry::recall(*row, now), self.seconds.is_multiple_of(2));
                }
            }
            Move::Rescue => {
                for event in 0..EVENTS {
                    let lost = |row: &State| {
                        row.overdue_at.is_some_and(|at| at <= now) && !self.is_claimed(event)
                    };
                    if let Some(row) = self.log.rows.get(&event).copied().filter(lost) {
                        self.reenter(
                            event,
                            self.with_rules(|rules| reentry::rescue(row, rules)),
                            true,
                        );
                    }
                }
            }
            Move::Wait(seconds) => self.seconds += seconds,
        }
    }

    /// No more faults, and a receiver that never answers: the longest way to a terminal status.
    fn run_out(&mut self) {
        for _ in 0..50 {
            while !self.workers.is_empty()
                || self.queue.iter().any(|message| message.ready_at <= self.now())
            {
                self.apply(Move::Take(0));
                self.apply(Move::Work(0, 0));
            }
            self.apply(Move::Rescue);
            self.apply(Move::Wait(4000));
        }
    }
}

fn moves() -> impl Strategy<Value = Move> {
    prop_oneof![
        12 => any::<usize>().prop_map(Move::Take),
        40 => (any::<usize>(), any::<u8>()).prop_map(|(index, rng)| Move::Work(index, rng)),
        3 => Just(Move::Kill),
        1 => Just(Move::PowerLoss),
        2 => (0..EVENTS).prop_map(Move::Duplicate),
        2 => any::<usize>().prop_map(Move::LoseCopy),
        1 => (0..EVENTS).prop_map(Move::Replay),
        2 => (0..EVENTS).prop_map(Move::Recall),
        3 => Just(Move::Rescue),
        6 => (0..70u64).prop_map(Move::Wait),
    ]
}

proptest! {
    #![proptest_config(seeded(1500))]

    #[test]
    fn nothing_is_lost_overtried_or_left_unfinished(script in prop::collection::vec(moves(), 0..250)) {
        let mut world = World::default();
        (0..EVENTS).for_each(|event| world.apply(Move::Duplicate(event)));
        script.into_iter().for_each(|action| world.apply(action));
        world.run_out();

        prop_assert!(world.queue.is_empty());
        for event in 0..EVENTS {
            let row = world.disk.rows[&event];
            prop_assert!(row.status.is_terminal(), "{row:?}");
            let entries: Vec<_> = world.log.entries.iter().filter(|(of, _)| *of == event).map(|(_, entry)| entry).collect();
            for run in 1..=row.progress.run {
                let counted = |entry: &&&AttemptEntry| entry.run == run && entry.attempt.is_some() && entry.reason != Some(Reason::Interrupted);
                prop_assert!(entries.iter().filter(counted).count() <= GAPS.len() + 1, "{entries:?}");
            }
            prop_assert!(world.lost_power || world.requests[event] <= entries.len(), "a request is missing from the log");
        }
    }
}
