//! One endpoint's lane: its open requests, what waits for it, and when it has room.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::doubts::Doubts;
use super::lane_settings::{LaneSettings, RequestEnd, SLOW_AFTER, SharedRate};
use super::limits::{Pace, PlaceInLine, SMALL_REQUEST_BYTES, Share};
use super::rates::{PlaceForRate, TIMER_SLACK};
use super::width::{Sample, Width};
use crate::delivery::DeliveryId;

/// The longest that a delivery waits with its message unacked. After that it joins the backlog.
pub const MAX_LANE_WAIT: Duration = Duration::from_secs(1);
/// A request that is this much later than usual may be the first of many slow ones.
const LATE_BY: Duration = Duration::from_millis(100);
/// Beside a reply that takes this long, the wait for a shared commit is small.
const LONG_REPLY: Duration = Duration::from_millis(200);
const MIN_FAULT_PAUSE: Duration = Duration::from_millis(100);
const MAX_FAULT_PAUSE: Duration = Duration::from_secs(5);

/// A delivery that waits for its lane with its message unacked. `W` is how to answer it.
pub struct Waiter<W> {
    pub reply_to: W,
    pub bytes: usize,
    /// Waiters with the same key must go out in order.
    pub order_key: Option<DeliveryId>,
    pub since: Instant,
    /// Its message keeps others out, which may be for quick lanes.
    pub is_window_crowded: bool,
}

pub struct OpenRequest {
    pub number: u64,
    pub share: Share,
    started: Instant,
    filled_lane: bool,
    replies_before: usize,
    /// When a request that started after it was first answered.
    overtaken_at: Option<Instant>,
    /// How long the receiver may go on working on it, should it time out behind others.
    leftover: Duration,
    trial: Option<Trial>,
}

#[derive(Clone, Copy)]
enum Trial {
    /// A serial receiver would get to it after this many replies.
    Behind(usize),
    /// Those came this long after its start.
    Overlapped(Duration),
}

pub struct Lane<W> {
    /// `None` once the endpoint is gone. The lane then only waits for its open requests.
    pub settings: Option<LaneSettings>,
    pub waiters: VecDeque<Waiter<W>>,
    /// How many reads of the backlog to start. It is an estimate: only the log knows the length.
    pub backlog_reads: usize,
    /// The memory to reserve for the next read of the backlog, whose event's size is not yet known.
    pub read_bytes: usize,
    /// Oldest first.
    pub open: VecDeque<OpenRequest>,
    /// Open requests to a URL that the endpoint no longer has. They count only towards shared limits.
    pub outdated: Vec<OpenRequest>,
    pub pace: Pace,
    pub place_in_line: Option<PlaceInLine>,
    pub place_for_rate: Option<PlaceForRate>,
    pub timer: Option<Instant>,
    /// Zero unless the last request was prevented by a fault of our own.
    pub fault_pause: Duration,
    pub doubts: Doubts,
    width: Width,
    last_took: Duration,
    /// When a request last ended, or the first of the open ones began.
    last_activity: Instant,
    last_rate_slot: Option<Instant>,
    is_backlogs_turn: bool,
    replies: usize,
    /// Until then the receiver wants no request, or may be busy with those that timed out in its accept queue.
    busy_until: Instant,
}

impl<W> Lane<W> {
    pub fn new(now: Instant) -> Self {
        Self {
            settings: None,
            waiters: VecDeque::new(),
            backlog_reads: 0,
            read_bytes: SMALL_REQUEST_BYTES,
            open: VecDeque::new(),
            outdated: Vec::new(),
            pace: Pace::Quick,
            place_in_line: None,
            place_for_rate: None,
            timer: None,
            fault_pause: Duration::ZERO,
            doubts: Doubts::default(),
            width: Width::new(),
            last_took: Duration::ZERO,
            last_activity: now,
            last_rate_slot: None,
            is_backlogs_turn: true,
            replies: 0,
            busy_until: now,
        }
    }

    pub fn configure(&mut self, settings: Option<LaneSettings>) {
        let url_hash = |settings: &Option<LaneSettings>| settings.as_ref().map(|it| it.url_hash);
        if url_hash(&settings) != url_hash(&self.settings) {
            self.outdated.extend(self.open.drain(..));
            self.busy_until = self.last_activity;
            self.width = Width::new();
            self.doubts = Doubts::default();
            self.last_took = Duration::ZERO;
            self.fault_pause = Duration::ZERO;
        }
        let honors_retry_after =
            |it: &Option<LaneSettings>| it.as_ref().is_some_and(|it| it.honors_retry_after);
        if honors_retry_after(&self.settings) && !honors_retry_after(&settings) {
            self.busy_until = self.last_activity;
        }
        self.settings = settings;
        self.width.cap_at(self.concurrency());
    }

    pub fn concurrency(&self) -> usize {
        self.settings.as_ref().map_or(1, |settings| settings.limits.concurrency)
    }

    fn spacing(&self) -> Option<Duration> {
        self.settings.as_ref()?.limits.spacing
    }

    pub fn shared_rate(&self) -> Option<&SharedRate> {
        self.settings.as_ref()?.shared_rate.as_ref()
    }

    pub fn hold_until(&mut self, end: Instant) {
        self.busy_until = self.busy_until.max(end);
    }

    fn timeout(&self) -> Duration {
        self.settings.as_ref().map_or(Duration::ZERO, |settings| settings.timeout)
    }

    pub fn has_work(&self) -> bool {
        !self.waiters.is_empty() || self.backlog_reads > 0
    }

    /// The next delivery in a backlog is most likely about as large as the last.
    pub fn saw_in_backlog(&mut self, bytes: usize) {
        self.read_bytes =
            bytes.next_power_of_two().max(self.read_bytes / 2).max(SMALL_REQUEST_BYTES);
    }

    /// When the lane becomes slow, unless its oldest request ends before.
    pub fn slow_at(&self) -> Option<Instant> {
        self.open.front().map(|oldest| oldest.started + SLOW_AFTER)
    }

    pub fn pace_at(&self, now: Instant) -> Pace {
        if self.last_took > SLOW_AFTER || self.slow_at().is_some_and(|at| at <= now) {
            Pace::Slow
        } else {
            Pace::Quick
        }
    }

    /// Whether a quick lane's oldest request is well past the usual reply time.
    pub fn is_late(&self, now: Instant) -> bool {
        let usual = self.width.slowest_reply().unwrap_or_default();
        self.pace == Pace::Quick
            && self.open.front().is_some_and(|oldest| now > oldest.started + usual + LATE_BY)
    }

    pub fn is_latency_sensitive(&self) -> bool {
        self.pace == Pace::Quick && self.last_took < LONG_REPLY
    }

    fn has_rate(&self) -> bool {
        self.spacing().is_some() || self.shared_rate().is_some()
    }

    /// A lane that is short of turns gives them all to its backlog, so that the oldest go first.
    pub fn sends_newcomers_to_backlog(&self) -> bool {
        let is_short_of_turns = self.pace == Pace::Slow || self.has_rate() || self.is_held_back();
        is_short_of_turns && self.backlog_reads > 0
    }

    /// It then makes one request at a time.
    fn is_held_back(&self) -> bool {
        !self.fault_pause.is_zero() || self.doubts.held_until().is_some()
    }

    /// When the rate limit and any hold allow the next request.
    fn earliest_start(&self, now: Instant) -> Instant {
        let by_rate = self.last_rate_slot.zip(self.spacing()).map(|(last, gap)| last + gap);
        by_rate
            .max(self.doubts.held_until())
            .unwrap_or(now)
            .max(self.last_activity + self.fault_pause)
            .max(self.busy_until)
    }

    /// When the next request may start. `None` while that depends on an open one's end.
    pub fn room_at(&self, now: Instant) -> Option<Instant> {
        let open = self.open.len();
        if open >= self.concurrency() || (open > 0 && self.is_held_back()) {
            return None;
        }
        let Some(beyond_width) = open.checked_sub(self.width.allowed()) else {
            return Some(self.earliest_start(now));
        };
        let ordinary = || self.open.iter().filter(|request| request.trial.is_none());
        let replaced = ordinary().nth(beyond_width)?.started;
        let at = self.width.trial_time(replaced, open - ordinary().count(), self.timeout(), now)?;
        Some(at.max(self.earliest_start(now)))
    }

    /// Whether the newest waiter can expect its turn within [`MAX_LANE_WAIT`], and may wait for it.
    pub fn expects_last_waiter_in_time(&self, now: Instant) -> bool {
        let took = match self.width.fastest_reply() {
            Some(fastest) if self.last_took <= SLOW_AFTER => fastest,
            _ => self.last_took,
        };
        let is_stalled =
            !self.open.is_empty() && now > self.last_activity + SLOW_AFTER.max(took * 5 / 4);
        let is_in_the_way = self.waiters.back().is_some_and(|it| it.is_window_crowded);
        if is_stalled
            || (self.pace == Pace::Slow && (is_in_the_way || self.place_in_line.is_some()))
        {
            return false;
        }
        let turns_each = if self.backlog_reads > 0 { 2 } else { 1 };
        let ahead = self.waiters.len().saturating_sub(1) * turns_each;
        let by_rate = self.earliest_start(now) + self.spacing().unwrap_or_default() * ahead as u32;
        let reachable = Width::free_width(took, self.timeout()).max(self.width.allowed());
        let width = reachable.min(self.concurrency());
        let freed = self.open.get(ahead % width).map_or(now, |request| request.started + took);
        by_rate.max(freed + took * (ahead / width) as u32) <= now + MAX_LANE_WAIT
    }

    fn prefers_backlog(&self) -> bool {
        // Where newcomers join the backlog, those that still wait are older than all of it.
        self.is_backlogs_turn && self.backlog_reads > 0 && !self.sends_newcomers_to_backlog()
    }

    /// The memory that the next turn needs.
    pub fn next_bytes(&self) -> usize {
        let waiter = self.waiters.front().filter(|_| !self.prefers_backlog());
        waiter.map_or(self.read_bytes, |waiter| waiter.bytes)
    }

    /// Takes the next turn. `None` gives it to the backlog.
    pub fn next_waiter(&mut self) -> Option<Waiter<W>> {
        let waiter = if self.prefers_backlog() { None } else { self.waiters.pop_front() };
        self.is_backlogs_turn = waiter.is_some();
        if waiter.is_none() {
            self.backlog_reads -= 1;
        }
        waiter
    }

    pub fn start(&mut self, number: u64, share: Share, now: Instant) {
        if self.open.is_empty() {
            self.last_activity = now;
        }
        let earliest = now.checked_sub(TIMER_SLACK).unwrap_or(now);
        let slot = self.last_rate_slot.zip(self.spacing()).map_or(now, |(last, gap)| last + gap);
        self.last_rate_slot = Some(slot.max(earliest));
        let excess = (self.open.len() + 1).checked_sub(self.width.allowed());
        self.open.push_back(OpenRequest {
            number,
            share,
            started: now,
            filled_lane: excess.is_some(),
            replies_before: self.replies,
            overtaken_at: None,
            leftover: self
                .width
                .slowest_reply()
                .filter(|_| !self.open.is_empty())
                .unwrap_or_default(),
            trial: excess.filter(|excess| *excess > 0).map(Trial::Behind),
        });
    }

    /// Returns what the request used of the shared limits.
    pub fn end(&mut self, number: u64, end: RequestEnd, now: Instant) -> Option<Share> {
        let is_it = |request: &OpenRequest| request.number == number;
        if let Some(place) = self.outdated.iter().position(is_it) {
            return Some(self.outdated.swap_remove(place).share);
        }
        let request = self.open.remove(self.open.iter().position(is_it)?)?;
        self.move_trials_up(end, now);
        self.learn(&request, end, now);
        if let Some(settings) = &self.settings {
            self.doubts.request_ended(end, settings, now);
        }
        self.width.cap_at(self.concurrency());
        Some(request.share)
    }

    fn move_trials_up(&mut self, end: RequestEnd, now: Instant) {
        for request in &mut self.open {
            request.trial = match request.trial {
                // The request ahead of it was never made, so this trial shows nothing about parallel work.
                Some(Trial::Behind(1)) if end == RequestEnd::NotMade => None,
                Some(Trial::Behind(1)) => Some(Trial::Overlapped(now - request.started)),
                Some(Trial::Behind(count)) => Some(Trial::Behind(count - 1)),
                other => other,
            };
        }
    }

    fn learn(&mut self, request: &OpenRequest, end: RequestEnd, now: Instant) {
        let timeout = self.timeout();
        self.last_took = match end {
            RequestEnd::NotMade => {
                let gap = self.spacing().unwrap_or_default();
                self.last_rate_slot = self.last_rate_slot.and_then(|slot| slot.checked_sub(gap));
                return;
            }
            RequestEnd::OwnFault => {
                self.last_activity = now;
                self.fault_pause = (self.fault_pause * 2).clamp(MIN_FAULT_PAUSE, MAX_FAULT_PAUSE);
                return;
            }
            RequestEnd::RepliedDuringStall => self.last_took,
            RequestEnd::Replied(took) | RequestEnd::Suspect(took) => {
                let overlap = request.trial.map(|trial| match trial {
                    Trial::Overlapped(overlap) => overlap,
                    Trial::Behind(_) => took,
                });
                let OpenRequest { started, filled_lane, .. } = *request;
                let replies_meanwhile = self.replies - request.replies_before;
                self.replies += 1;
                for older in self.open.iter_mut().take_while(|it| it.started < started) {
                    older.overtaken_at.get_or_insert(now);
                }
                let was_overtaken = request.overtaken_at.is_some_and(|at| now - at > took / 10);
                let sample = Sample {
                    silence: took.min(now - self.last_activity),
                    was_overtaken,
                    started,
                    took,
                    filled_lane,
                    replies_meanwhile,
                    overlap,
                };
                if let Some(settings) = &self.settings {
                    self.width.replied(&sample, self.has_work(), settings);
                }
                took
            }
            RequestEnd::Throttled(pause) => {
                self.hold_until(now + pause);
                self.width.cap_at(1);
                self.last_took
            }
            RequestEnd::Failed(took) => {
                self.width.failed(took, timeout);
                took
            }
            RequestEnd::TimedOut | RequestEnd::InDoubt => {
                self.width.timed_out(timeout, now);
                self.hold_until(now + request.leftover);
                timeout
            }
        };
        self.last_activity = now;
        self.fault_pause = Duration::ZERO;
    }
}
