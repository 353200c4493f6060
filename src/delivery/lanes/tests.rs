use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::lane::MAX_LANE_WAIT;
use super::*;
use crate::delivery::{DeliveryId, Reason};

const MS: Duration = Duration::from_millis(1);
const WIDE: LaneLimits = LaneLimits { concurrency: 16, spacing: None };
const CAPS: SharedLimits = SharedLimits { open: 1000, open_per_host: 256, window: 1000 };

struct Bench {
    lanes: Lanes<()>,
    now: Instant,
    turns: VecDeque<LanePermit>,
    parked: Vec<Reason>,
}

impl Bench {
    fn new(caps: SharedLimits) -> Self {
        Self {
            lanes: Lanes::new(caps),
            now: Instant::now(),
            turns: VecDeque::new(),
            parked: Vec::new(),
        }
    }

    fn collect(&mut self) {
        for ((), answer) in self.lanes.answers() {
            match answer {
                Ok(turn) => self.turns.push_back(turn),
                Err(reason) => self.parked.push(reason),
            }
        }
    }

    fn enter(&mut self, endpoint: &str, host: &str, limits: LaneLimits, count: usize) -> usize {
        let lane = self.lanes.lane(&endpoint.into(), &host.into(), limits, self.now);
        (0..count).for_each(|_| self.lanes.enter(lane, DeliveryId::random(), (), self.now));
        self.collect();
        lane
    }

    fn end_one(&mut self, used: Use) {
        let turn = self.turns.pop_front().unwrap();
        self.lanes.release(turn, used, self.now);
        self.collect();
    }

    fn pass(&mut self, span: Duration) {
        self.now += span;
        self.lanes.tick(self.now);
        self.collect();
    }
}

#[test]
fn a_lane_starts_narrow_widens_on_replies_and_narrows_on_timeouts() {
    let mut bench = Bench::new(CAPS);
    bench.enter("a", "a", WIDE, 500);
    assert_eq!(bench.turns.len(), 1);
    (0..50).for_each(|_| bench.end_one(Use::Replied(MS)));
    assert_eq!((bench.turns.len(), bench.parked.len()), (16, 0));
    (0..16).for_each(|_| bench.end_one(Use::TimedOut));
    assert_eq!(bench.turns.len(), 1);
}

#[test]
fn a_silent_lane_parks_its_waiters_and_then_newcomers_at_once() {
    let mut bench = Bench::new(CAPS);
    bench.enter("a", "a", WIDE, 10);
    bench.pass(MAX_LANE_WAIT - MS);
    assert_eq!(bench.parked.len(), 0);
    bench.pass(MS);
    assert_eq!(bench.parked, [Reason::EndpointBusy; 9]);
    bench.enter("a", "a", WIDE, 1);
    assert_eq!(bench.parked.len(), 10);
}

#[test]
fn unproven_lanes_get_less_time_when_they_crowd_the_window() {
    let mut bench = Bench::new(CAPS);
    (0..200).for_each(|n| _ = bench.enter(&n.to_string(), &n.to_string(), WIDE, 5));
    bench.pass(250 * MS);
    assert!(bench.parked.len() >= 500, "{}", bench.parked.len());
}

#[test]
fn a_slow_lane_keeps_only_what_it_can_serve_in_time() {
    let mut bench = Bench::new(CAPS);
    bench.enter("a", "a", WIDE, 1);
    bench.end_one(Use::Replied(200 * MS));
    bench.enter("a", "a", WIDE, 400);
    assert_eq!((bench.turns.len(), bench.parked.len()), (2, 400 - 2 - 160));
}

#[test]
fn a_rate_limit_spaces_requests() {
    let mut bench = Bench::new(CAPS);
    bench.enter("a", "a", LaneLimits { spacing: Some(100 * MS), ..WIDE }, 15);
    let mut sent = 0;
    for _ in 0..999 {
        while !bench.turns.is_empty() {
            bench.end_one(Use::Replied(MS));
            sent += 1;
        }
        bench.pass(MS);
    }
    assert_eq!((sent, bench.parked.len()), (10, 0));
}

#[test]
fn shared_caps_hold_and_take_lanes_in_turn() {
    for caps in [SharedLimits { open_per_host: 3, ..CAPS }, SharedLimits { open: 3, ..CAPS }] {
        let mut bench = Bench::new(caps);
        (0..5).for_each(|n| _ = bench.enter(&n.to_string(), "shared", WIDE, 2));
        assert_eq!(bench.turns.iter().map(|turn| turn.lane).collect::<Vec<_>>(), [0, 1, 2]);
        (0..2).for_each(|_| bench.end_one(Use::Replied(MS)));
        assert_eq!(bench.turns.iter().map(|turn| turn.lane).collect::<Vec<_>>(), [2, 3, 4]);
    }
}

#[test]
fn hosts_that_time_out_hold_half_the_window_at_most() {
    let mut bench = Bench::new(SharedLimits { window: 10, ..CAPS });
    let enter_all = |bench: &mut Bench| {
        (0..8).for_each(|n| _ = bench.enter(&n.to_string(), &n.to_string(), WIDE, 1))
    };
    enter_all(&mut bench);
    (0..8).for_each(|_| bench.end_one(Use::TimedOut));
    enter_all(&mut bench);
    assert_eq!((bench.turns.len(), bench.parked.len()), (5, 3));
}

#[test]
fn a_paused_lane_parks_everything_and_recalls_on_resume() {
    let mut bench = Bench::new(CAPS);
    let lane = bench.enter("a", "a", WIDE, 3);
    bench.lanes.set_paused(lane, true);
    bench.enter("a", "a", WIDE, 1);
    bench.end_one(Use::Replied(MS));
    bench.lanes.note_backlog(lane);
    assert_eq!(bench.parked, [Reason::Paused; 3]);
    assert_eq!(bench.lanes.wanted(bench.now), []);
    bench.lanes.set_paused(lane, false);
    assert_eq!(bench.lanes.wanted(bench.now), [("a".into(), 32)]);
}
