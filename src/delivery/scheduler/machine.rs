//! The scheduler's state machine. Each method is an event, and [`Scheduler::take_actions`] says
//! what to do about it.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, HashSet};
use std::sync::Arc;
use std::time::Instant;

use super::doubts::Doubts;
use super::lane::{Lane, MAX_LANE_WAIT, Waiter};
use super::lane_settings::{Cooldown, LaneSettings, RequestEnd, SharedRate};
use super::limits::{Pace, SMALL_REQUEST_BYTES, SharedLimits, Usage};
use super::rates::SharedRates;
use crate::delivery::Reason;

/// Each [`Waiter`] is answered by exactly one `Send` or `JoinBacklog`.
#[derive(Debug)]
pub enum Action<W> {
    Send(W, RequestId),
    JoinBacklog(W, Reason),
    /// Send the oldest delivery of the endpoint's backlog if it fits in the request's `bytes`, and
    /// report with [`Scheduler::backlog_was_read`].
    SendFromBacklog(RequestId),
}

/// Permission to make one request. It must be returned with [`Scheduler::request_ended`].
#[derive(Debug)]
pub struct RequestId {
    pub endpoint: Arc<str>,
    number: u64,
    /// The memory that it may use.
    pub bytes: usize,
    pub lane_is_slow: bool,
    /// A fault of our own prevented the lane's last request.
    pub follows_own_fault: bool,
    /// Others wait for the lane, and a short delay to this request would slow them.
    pub is_urgent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BacklogLeft {
    Nothing,
    More,
}

pub struct Scheduler<W> {
    lanes: HashMap<Arc<str>, Lane<W>>,
    usage: Usage,
    rates: SharedRates,
    paused: Arc<HashSet<Arc<str>>>,
    /// False while the prefix is not ours, and during a shutdown.
    may_send: bool,
    /// An entry whose time differs from its lane's `timer` is outdated, and is ignored.
    timers: BinaryHeap<Reverse<(Instant, Arc<str>)>>,
    /// For requests and for places in line.
    last_number: u64,
    actions: Vec<Action<W>>,
}

impl<W> Scheduler<W> {
    pub fn new(limits: SharedLimits) -> Self {
        Self {
            lanes: HashMap::new(),
            usage: Usage::new(limits),
            rates: SharedRates::default(),
            paused: Arc::default(),
            may_send: false,
            timers: BinaryHeap::new(),
            last_number: 0,
            actions: Vec::new(),
        }
    }

    pub fn take_actions(&mut self) -> Vec<Action<W>> {
        std::mem::take(&mut self.actions)
    }

    pub fn open_requests(&self) -> usize {
        self.usage.open_requests()
    }

    /// When to call [`Self::time_passed`].
    pub fn next_timer(&self) -> Option<Instant> {
        self.timers.peek().map(|Reverse((at, _))| *at)
    }

    /// A delivery has come with its message.
    pub fn arrived(&mut self, endpoint: &Arc<str>, settings: LaneSettings, waiter: Waiter<W>) {
        let now = waiter.since;
        let order_key = waiter.order_key;
        self.lane(endpoint, settings, now);
        self.advance(endpoint, now);
        let Some(lane) = self.lanes.get_mut(endpoint) else { return };
        let is_behind_backlog = lane.sends_newcomers_to_backlog();
        lane.waiters.push_back(waiter);
        if !is_behind_backlog {
            self.advance(endpoint, now);
        }
        let Some(lane) = self.lanes.get_mut(endpoint) else { return };
        let shared_wait = lane.shared_rate().map(|rate| self.rates.expected_wait(rate, now));
        if !is_behind_backlog
            && lane.expects_last_waiter_in_time(now)
            && shared_wait <= Some(MAX_LANE_WAIT)
        {
            return;
        }
        let Some(newcomer) = lane.waiters.pop_back() else { return };
        // Waiters that must precede it go with it, or it could be sent before the log knows them.
        let is_related = |other: &Waiter<W>| other.order_key == order_key;
        while order_key.is_some()
            && let Some(place) = lane.waiters.iter().position(is_related)
            && let Some(earlier) = lane.waiters.remove(place)
        {
            self.actions.push(Action::JoinBacklog(earlier.reply_to, Reason::EndpointBusy));
        }
        self.actions.push(Action::JoinBacklog(newcomer.reply_to, Reason::EndpointBusy));
    }

    /// The log has one more delivery in this endpoint's backlog, or may have some.
    pub fn backlog_grew(&mut self, endpoint: &Arc<str>, settings: LaneSettings, now: Instant) {
        let lane = self.lane(endpoint, settings, now);
        lane.backlog_reads = (lane.backlog_reads + 1).min(lane.concurrency());
        self.advance(endpoint, now);
    }

    /// `bytes` is the size of the oldest delivery, if any. If it did not fit, the next turn has room for it.
    pub fn backlog_was_read(
        &mut self,
        request: &RequestId,
        bytes: usize,
        left: BacklogLeft,
        now: Instant,
    ) {
        let Some(lane) = self.lanes.get_mut(&request.endpoint) else { return };
        if left == BacklogLeft::Nothing {
            lane.read_bytes = SMALL_REQUEST_BYTES;
        } else {
            lane.saw_in_backlog(bytes);
            // Two, so that the reads double until the lane is full.
            lane.backlog_reads = (lane.backlog_reads + 2).min(lane.concurrency());
        }
        let mut all_open = lane.open.iter_mut().chain(&mut lane.outdated);
        let Some(open) = all_open.find(|open| open.number == request.number) else { return };
        self.usage.change(&mut open.share, |share| share.bytes = bytes.min(request.bytes));
        let host = open.share.host.clone();
        self.serve_lines(&host, now);
        self.advance(&request.endpoint, now);
    }

    pub fn request_ended(&mut self, request: RequestId, end: RequestEnd, now: Instant) {
        let Some(lane) = self.lanes.get_mut(&request.endpoint) else { return };
        let Some(share) = lane.end(request.number, end, now) else { return };
        self.usage.remove(&share);
        if let Some(rate) = lane.shared_rate().filter(|_| end == RequestEnd::NotMade) {
            self.rates.give_turn_back(rate, request.number, now);
        }
        Self::update_pace(lane, &mut self.usage, now);
        // Lanes that a shared limit kept waiting come before the one that has just had a turn.
        self.serve_lines(&share.host, now);
        self.advance(&request.endpoint, now);
    }

    /// To be called before the request ends. A reply from a URL that the lane no longer has does not count.
    pub fn cool_down(&mut self, request: &RequestId, cooldown: Cooldown, now: Instant) {
        let Some(lane) = self.lanes.get_mut(&request.endpoint) else { return };
        if !lane.open.iter().any(|open| open.number == request.number) {
            return;
        }
        match (cooldown, lane.shared_rate()) {
            (Cooldown::Group(span), Some(rate)) => self.rates.hold(rate, span, now),
            (Cooldown::Lane(span) | Cooldown::Group(span), _) => lane.hold_until(now + span),
        }
    }

    /// Whether a probe may be made now. If so, it counts towards this rate.
    pub fn take_turn_for_probe(&mut self, rate: &SharedRate, now: Instant) -> bool {
        self.rates.take_next_turn(rate, now)
    }

    /// A request from outside the lane, such as a test, has got through.
    pub fn receiver_is_back(&mut self, endpoint: &Arc<str>, now: Instant) {
        let lane = self.lanes.get_mut(endpoint);
        if let Some(lane) = lane.filter(|lane| lane.doubts.held_until().is_some()) {
            lane.doubts = Doubts::default();
            self.advance(endpoint, now);
        }
    }

    pub fn time_passed(&mut self, now: Instant) {
        while self.next_timer().is_some_and(|at| at <= now)
            && let Some(Reverse((at, endpoint))) = self.timers.pop()
        {
            if let Some(lane) = self.lanes.get_mut(&endpoint).filter(|lane| lane.timer == Some(at))
            {
                lane.timer = None;
                self.advance(&endpoint, now);
            }
        }
    }

    pub fn pauses_changed(&mut self, paused: &Arc<HashSet<Arc<str>>>, now: Instant) {
        if Arc::ptr_eq(paused, &self.paused) {
            return;
        }
        let before = std::mem::replace(&mut self.paused, paused.clone());
        self.advance_all(before.symmetric_difference(paused).cloned().collect(), now);
    }

    pub fn set_may_send(&mut self, may_send: bool, now: Instant) {
        if std::mem::replace(&mut self.may_send, may_send) != may_send {
            self.advance_all(self.lanes.keys().cloned().collect(), now);
        }
    }

    /// `settings` gives `None` for an endpoint that is gone or cannot be used.
    pub fn settings_changed(
        &mut self,
        limits: SharedLimits,
        settings: impl Fn(&str) -> Option<LaneSettings>,
        now: Instant,
    ) {
        self.usage.limits = limits;
        let mut changed = Vec::new();
        for (endpoint, lane) in &mut self.lanes {
            let new = settings(endpoint);
            if new != lane.settings {
                lane.configure(new);
                changed.push(endpoint.clone());
            }
        }
        self.advance_all(changed, now);
        for host in self.usage.hosts() {
            self.serve_lines(&host, now);
        }
    }

    fn lane(&mut self, endpoint: &Arc<str>, settings: LaneSettings, now: Instant) -> &mut Lane<W> {
        let lane = self.lanes.entry(endpoint.clone()).or_insert_with(|| Lane::new(now));
        if lane.settings.as_ref() != Some(&settings) {
            lane.configure(Some(settings));
        }
        lane
    }

    fn update_pace(lane: &mut Lane<W>, usage: &mut Usage, now: Instant) {
        let pace = lane.pace_at(now);
        if std::mem::replace(&mut lane.pace, pace) != pace {
            for request in &mut lane.open {
                usage.change(&mut request.share, |share| share.pace = pace);
            }
        }
    }

    fn serve_lines(&mut self, host: &str, now: Instant) {
        while let Some(endpoint) = self.usage.next_in_line(host) {
            self.advance(&endpoint, now);
        }
    }

    fn advance_all(&mut self, mut endpoints: Vec<Arc<str>>, now: Instant) {
        // So that the same events always give the same actions.
        endpoints.sort_unstable();
        endpoints.iter().for_each(|endpoint| self.advance(endpoint, now));
    }

    /// Starts what the lane has room for, sends late waiters to the backlog, and sets its timer.
    fn advance(&mut self, endpoint: &Arc<str>, now: Instant) {
        let Some(lane) = self.lanes.get_mut(endpoint) else { return };
        Self::update_pace(lane, &mut self.usage, now);
        let old_place = lane.place_in_line.take().inspect(|place| self.usage.leave_line(place));
        let old_rate_place = lane.place_for_rate.take().inspect(|it| self.rates.leave_line(it));
        let group = lane.shared_rate().map(|rate| rate.group.clone());
        let is_paused = self.paused.contains(endpoint);
        let host = lane.settings.as_ref().map(|settings| settings.host.clone());
        let host = host.filter(|_| self.may_send && !is_paused);
        if let Some(host) = &host {
            let ticket =
                old_place.map(|it| it.ticket).or(old_rate_place.as_ref().map(|it| it.ticket));
            self.start_requests(endpoint, host, ticket, now);
        }
        for group in group.into_iter().chain(old_rate_place.map(|place| place.group)) {
            if let Some((first, at)) = self.rates.first_in_line(&group) {
                self.set_timer(&first, at.max(now));
            }
        }

        let Some(lane) = self.lanes.get_mut(endpoint) else { return };
        let reason = if is_paused { Reason::Paused } else { Reason::EndpointBusy };
        let must_leave =
            |waiter: &mut Waiter<W>| host.is_none() || waiter.since + MAX_LANE_WAIT <= now;
        while let Some(waiter) = lane.waiters.pop_front_if(must_leave) {
            self.actions.push(Action::JoinBacklog(waiter.reply_to, reason));
        }
        if lane.settings.is_none() && lane.outdated.is_empty() {
            self.lanes.remove(endpoint);
            return;
        }

        let wake_times = [
            lane.waiters.front().map(|waiter| waiter.since + MAX_LANE_WAIT),
            lane.slow_at(),
            if lane.has_work() && host.is_some() { lane.room_at(now) } else { None },
        ];
        if let Some(at) = wake_times.into_iter().flatten().filter(|at| *at > now).min() {
            self.set_timer(endpoint, at);
        }
    }

    /// Unless the lane has an earlier one.
    fn set_timer(&mut self, endpoint: &Arc<str>, at: Instant) {
        let Some(lane) = self.lanes.get_mut(endpoint) else { return };
        if lane.timer.is_none_or(|timer| at < timer) {
            lane.timer = Some(at);
            self.timers.push(Reverse((at, endpoint.clone())));
        }
    }

    /// `ticket` is the lane's place in line, which it keeps until it has had a turn.
    fn start_requests(
        &mut self,
        endpoint: &Arc<str>,
        host: &Arc<str>,
        mut ticket: Option<u64>,
        now: Instant,
    ) {
        let Some(lane) = self.lanes.get_mut(endpoint) else { return };
        while lane.has_work() && lane.room_at(now).is_some_and(|at| at <= now) {
            // Many lanes may turn slow together, and would fill a limit before they count as slow.
            if lane.is_late(now) && self.usage.is_nearly_full(host) {
                return;
            }
            self.last_number += 1;
            let number = self.last_number;
            let bytes = lane.next_bytes();
            let ticket = ticket.take().unwrap_or(number);
            let rate = lane.shared_rate().cloned();
            lane.place_for_rate =
                rate.as_ref().and_then(|rate| self.rates.join_line(rate, endpoint, ticket, now));
            if lane.place_for_rate.is_some() {
                return;
            }
            let share = match self.usage.take_share(endpoint, host, lane.pace, bytes, ticket) {
                Ok(share) => share,
                Err(place) => {
                    lane.place_in_line = Some(place);
                    return;
                }
            };
            if let Some(rate) = &rate {
                self.rates.use_turn(rate, Some(number), now);
            }
            let waiter = lane.next_waiter();
            lane.start(number, share, now);
            let request = RequestId {
                endpoint: endpoint.clone(),
                number,
                bytes,
                lane_is_slow: lane.pace == Pace::Slow,
                follows_own_fault: !lane.fault_pause.is_zero(),
                is_urgent: lane.is_latency_sensitive() && (waiter.is_none() || lane.has_work()),
            };
            self.actions.push(match waiter {
                Some(waiter) => Action::Send(waiter.reply_to, request),
                None => Action::SendFromBacklog(request),
            });
        }
    }
}
