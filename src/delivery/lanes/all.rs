//! Who may send now, who waits, and who is parked, so that dead hosts delay nobody else.
//!
//! `W` stands for a waiting delivery. Each is answered exactly once, through [`Lanes::answers`].

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lane::{Lane, LaneHealth, LaneLimits, MAX_LANE_WAIT, Waiter};
use crate::delivery::{DeliveryId, Reason};

/// Recalled deliveries that take longer than this to arrive no longer hold their lane's places.
const RECALL_LOST_AFTER: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_millis(50);

/// Limits that all lanes share.
#[derive(Clone, Copy, Debug)]
pub struct SharedLimits {
    pub open: usize,
    pub open_per_host: usize,
    /// The prefetch window, in which every waiter and open request holds a place.
    pub window: usize,
}

/// Leave to make one request. It must be given back with [`Lanes::release`].
#[derive(Debug)]
pub struct LanePermit {
    pub(super) lane: usize,
    host: usize,
    doubtful: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Use {
    None,
    Replied(Duration),
    /// Ended early without a reply, which frees the lane just as well.
    Failed(Duration),
    TimedOut,
}

#[derive(Default)]
struct Host {
    open: usize,
    line: VecDeque<usize>,
}

pub struct Lanes<W> {
    caps: SharedLimits,
    names: HashMap<Arc<str>, usize>,
    lanes: Vec<(Arc<str>, Lane<W>)>,
    host_names: HashMap<Arc<str>, usize>,
    hosts: Vec<Host>,
    /// Lanes with waiters, or with deliveries to recall.
    active: BTreeSet<usize>,
    /// Where the next round of recalls starts, so that every lane gets its chance.
    recall_cursor: usize,
    line: VecDeque<usize>,
    open: usize,
    /// Open requests of lanes whose last request timed out.
    doubtful: usize,
    waiting: usize,
    next_tick: Option<Instant>,
    tick_is_late: bool,
    answers: Vec<(W, Result<LanePermit, Reason>)>,
}

impl<W> Lanes<W> {
    pub fn new(caps: SharedLimits) -> Self {
        Self {
            caps,
            names: HashMap::new(),
            lanes: Vec::new(),
            host_names: HashMap::new(),
            hosts: Vec::new(),
            active: BTreeSet::new(),
            recall_cursor: 0,
            line: VecDeque::new(),
            open: 0,
            doubtful: 0,
            waiting: 0,
            next_tick: None,
            tick_is_late: false,
            answers: Vec::new(),
        }
    }

    pub fn set_caps(&mut self, caps: SharedLimits) {
        self.caps = caps;
    }

    pub fn open_requests(&self) -> usize {
        self.open
    }

    /// A turn for each waiter that may send, or the reason to park it.
    pub fn answers(&mut self) -> Vec<(W, Result<LanePermit, Reason>)> {
        std::mem::take(&mut self.answers)
    }

    /// Finds or makes an endpoint's lane, and brings its settings up to date.
    pub fn lane(
        &mut self,
        endpoint: &Arc<str>,
        host: &Arc<str>,
        limits: LaneLimits,
        now: Instant,
    ) -> usize {
        let host = *self.host_names.entry(host.clone()).or_insert_with(|| {
            self.hosts.push(Host::default());
            self.hosts.len() - 1
        });
        let index = *self.names.entry(endpoint.clone()).or_insert_with(|| {
            self.lanes.push((endpoint.clone(), Lane::new(limits, host, now)));
            self.lanes.len() - 1
        });
        let lane = &mut self.lanes[index].1;
        lane.limits = limits;
        lane.host = host;
        index
    }

    pub fn enter(&mut self, index: usize, id: DeliveryId, who: W, now: Instant) {
        let lane = &mut self.lanes[index].1;
        let recalled = !lane.expected.is_empty() && lane.expected.remove(&id);
        if lane.paused {
            return self.answers.push((who, Err(Reason::Paused)));
        }
        if !recalled && lane.is_reserved() {
            return self.answers.push((who, Err(Reason::EndpointBusy)));
        }
        lane.enqueue(Waiter { who, since: now, recalled });
        self.waiting += 1;
        self.advance(index, now);
        self.shed_overflow(index, now);
        if !self.lanes[index].1.waiting.is_empty() {
            self.active.insert(index);
        }
    }

    pub fn release(&mut self, turn: LanePermit, used: Use, now: Instant) {
        let lane = &mut self.lanes[turn.lane].1;
        match used {
            Use::None => lane.refund(),
            Use::Replied(latency) | Use::Failed(latency) => lane.replied(latency, now),
            Use::TimedOut => lane.timed_out(),
        }
        lane.open -= 1;
        self.hosts[turn.host].open -= 1;
        self.open -= 1;
        self.doubtful -= usize::from(turn.doubtful);
        // Lanes that were kept waiting by a shared cap come before the one that just had a turn.
        while self.open < self.caps.open {
            let host = &mut self.hosts[turn.host];
            let next_of_host =
                || (host.open < self.caps.open_per_host).then(|| host.line.pop_front())?;
            let Some(next) = self.line.pop_front().or_else(next_of_host) else { break };
            self.lanes[next].1.in_line = false;
            self.advance(next, now);
        }
        self.advance(turn.lane, now);
    }

    pub fn set_paused(&mut self, index: usize, paused: bool) {
        self.lanes[index].1.paused = paused;
        if paused { self.shed(index, 0, Reason::Paused) } else { self.note_backlog(index) }
    }

    /// The log now holds a parked delivery for this lane.
    pub fn note_backlog(&mut self, index: usize) {
        self.lanes[index].1.backlog = true;
        self.active.insert(index);
    }

    /// Turns every waiter away, for a shutdown.
    pub fn clear(&mut self) {
        for index in std::mem::take(&mut self.active) {
            self.shed(index, 0, Reason::EndpointBusy);
        }
    }

    /// Lets time pass. Returns when to call again, or `None` while nothing waits.
    pub fn tick(&mut self, now: Instant) -> Option<Instant> {
        let mut wake = now + TICK;
        for index in self.active.clone() {
            self.advance(index, now);
            self.shed_overflow(index, now);
            self.shed_impatient(index, now);
            let lane = &mut self.lanes[index].1;
            if now - lane.expected_since > RECALL_LOST_AFTER {
                lane.expected.clear();
            }
            wake = lane.wake_at(now).map_or(wake, |at| at.min(wake));
            if lane.waiting.is_empty() && lane.expected.is_empty() && (lane.paused || !lane.backlog)
            {
                self.active.remove(&index);
            }
        }
        self.next_tick = (!self.active.is_empty()).then_some(wake);
        self.tick_is_late = false;
        self.next_tick
    }

    /// Whether the time that the last tick named is now too late.
    pub fn needs_earlier_tick(&self) -> bool {
        self.tick_is_late || (self.next_tick.is_none() && !self.active.is_empty())
    }

    /// How many parked deliveries each lane wants back now. Report with [`Self::recalled`].
    pub fn wanted(&mut self, now: Instant) -> Vec<(Arc<str>, usize)> {
        let expected: usize =
            self.active.iter().map(|index| self.lanes[*index].1.expected.len()).sum();
        let mut room = (self.caps.window / 2).max(1).saturating_sub(expected);
        let mut doubtful_room = self.doubtful_cap().saturating_sub(self.doubtful + expected);
        let mut wanted = Vec::new();
        let start = self.recall_cursor;
        for &index in self.active.range(start..).chain(self.active.range(..start)) {
            let (name, lane) = &mut self.lanes[index];
            let is_full = self.open >= self.caps.open
                || self.hosts[lane.host].open >= self.caps.open_per_host;
            let timed_out = lane.health == LaneHealth::TimedOut;
            let count = lane.recall_batch_size(now).min(if timed_out {
                room.min(doubtful_room)
            } else {
                room
            });
            if lane.backlog && !lane.paused && !is_full && count > 0 {
                // Cleared first, so that a delivery parked during the recall is not forgotten.
                lane.backlog = false;
                room -= count;
                doubtful_room -= if timed_out { count } else { 0 };
                self.recall_cursor = index + 1;
                wanted.push((name.clone(), count));
            }
        }
        wanted
    }

    /// `ids` are on their way back; `more` if the log may hold others.
    pub fn recalled(
        &mut self,
        endpoint: &str,
        ids: impl IntoIterator<Item = DeliveryId>,
        more: bool,
        now: Instant,
    ) {
        let Some(&index) = self.names.get(endpoint) else { return };
        let lane = &mut self.lanes[index].1;
        lane.expected.extend(ids);
        lane.expected_since = now;
        lane.backlog |= more;
        self.active.insert(index);
    }

    /// Hosts that keep timing out may hold half of the window between them, and no more.
    fn doubtful_cap(&self) -> usize {
        (self.caps.window / 2).max(1)
    }

    fn advance(&mut self, index: usize, now: Instant) {
        loop {
            let doubtful_cap = self.doubtful_cap();
            let lane = &mut self.lanes[index].1;
            let host = lane.host;
            let doubtful = lane.health == LaneHealth::TimedOut;
            if lane.waiting.is_empty() || !lane.has_room(now) {
                self.tick_is_late |=
                    lane.wake_at(now).zip(self.next_tick).is_some_and(|(at, tick)| at < tick);
                return;
            }
            if doubtful && self.doubtful >= doubtful_cap {
                return self.shed(index, 0, Reason::EndpointBusy);
            }
            let host_is_full = self.hosts[host].open >= self.caps.open_per_host;
            if host_is_full || self.open >= self.caps.open {
                let line = if host_is_full { &mut self.hosts[host].line } else { &mut self.line };
                line.extend((!std::mem::replace(&mut lane.in_line, true)).then_some(index));
                return;
            }
            let Some(waiter) = lane.waiting.pop_front() else { return };
            lane.start(now);
            self.waiting -= 1;
            self.open += 1;
            self.doubtful += usize::from(doubtful);
            self.hosts[host].open += 1;
            let turn = LanePermit { lane: index, host, doubtful };
            self.answers.push((waiter.who, Ok(turn)));
        }
    }

    fn shed_overflow(&mut self, index: usize, now: Instant) {
        let crowded = self.waiting + self.open > self.caps.window / 2;
        self.shed(index, self.lanes[index].1.tolerable_queue(crowded, now), Reason::EndpointBusy);
    }

    fn shed(&mut self, index: usize, keep: usize, reason: Reason) {
        let waiting = &mut self.lanes[index].1.waiting;
        let shed = waiting.drain(keep.min(waiting.len())..);
        self.waiting -= shed.len();
        self.answers.extend(shed.map(|waiter| (waiter.who, Err(reason))));
    }

    fn shed_impatient(&mut self, index: usize, now: Instant) {
        let waiting = &mut self.lanes[index].1.waiting;
        let is_late = |waiter: &Waiter<W>| now - waiter.since > MAX_LANE_WAIT;
        while let Some(late) =
            waiting.iter().position(is_late).and_then(|place| waiting.remove(place))
        {
            self.waiting -= 1;
            self.answers.push((late.who, Err(Reason::EndpointBusy)));
        }
    }
}
