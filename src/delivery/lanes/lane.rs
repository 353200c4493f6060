//! One endpoint's lane: how many requests it may have open, and who waits for it.

use std::collections::{HashSet, VecDeque};
use std::time::{Duration, Instant};

use crate::delivery::DeliveryId;

/// The longest that a delivery waits for its lane in memory. After that it is parked.
pub const MAX_LANE_WAIT: Duration = Duration::from_secs(2);
/// The same, for a lane that has not shown that it replies, while the prefetch window is crowded.
const MAX_UNPROVEN_LANE_WAIT: Duration = Duration::from_millis(250);
/// Replies quicker than this never make a lane look slow, whatever its queue.
const QUICK: Duration = Duration::from_millis(50);
/// How much work a recall fetches, and the slowest reply at which fetching ahead is worthwhile.
const RECALL_AHEAD: Duration = Duration::from_millis(500);
const MAX_RECALLED: usize = 256;
/// Timers fire late. A rate limit may catch up by this much, or it would fall short of its rate.
const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneLimits {
    pub concurrency: usize,
    /// The least time between two requests.
    pub spacing: Option<Duration>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LaneHealth {
    Unproven,
    Replying,
    TimedOut,
}

pub struct Waiter<W> {
    pub who: W,
    pub since: Instant,
    pub recalled: bool,
}

pub struct Lane<W> {
    pub limits: LaneLimits,
    pub host: usize,
    pub paused: bool,
    pub health: LaneHealth,
    pub open: usize,
    pub waiting: VecDeque<Waiter<W>>,
    /// The log may hold parked deliveries for this lane.
    pub backlog: bool,
    /// Recalled, and on their way here through the due queue.
    pub expected: HashSet<DeliveryId>,
    pub expected_since: Instant,
    /// In a line for a cap that it shares with other lanes.
    pub in_line: bool,
    width: usize,
    average_latency: Duration,
    last_latency: Duration,
    quiet_since: Instant,
    next_slot: Instant,
}

impl<W> Lane<W> {
    pub fn new(limits: LaneLimits, host: usize, now: Instant) -> Self {
        Self {
            limits,
            host,
            paused: false,
            health: LaneHealth::Unproven,
            open: 0,
            waiting: VecDeque::new(),
            backlog: false,
            expected: HashSet::new(),
            expected_since: now,
            in_line: false,
            width: 1,
            average_latency: Duration::ZERO,
            last_latency: Duration::ZERO,
            quiet_since: now,
            next_slot: now,
        }
    }

    fn width(&self) -> usize {
        self.width.min(self.limits.concurrency)
    }

    /// The lower of the two, so that one hiccup does not park a fast endpoint's backlog.
    fn latency(&self) -> Duration {
        self.average_latency.min(self.last_latency)
    }

    fn is_brisk(&self) -> bool {
        self.health == LaneHealth::Replying && self.latency() <= RECALL_AHEAD
    }

    pub fn has_room(&self, now: Instant) -> bool {
        self.open < self.width() && self.next_slot <= now
    }

    /// When the rate limit next lets a waiter through.
    pub fn wake_at(&self, now: Instant) -> Option<Instant> {
        (!self.waiting.is_empty() && self.next_slot > now).then_some(self.next_slot)
    }

    pub fn start(&mut self, now: Instant) {
        if self.open == 0 {
            self.quiet_since = now;
        }
        self.open += 1;
        if let Some(spacing) = self.limits.spacing {
            self.next_slot =
                self.next_slot.max(now.checked_sub(TIMER_SLACK).unwrap_or(now)) + spacing;
        }
    }

    pub fn replied(&mut self, latency: Duration, now: Instant) {
        let first = self.health != LaneHealth::Replying;
        self.average_latency =
            if first { latency } else { (self.average_latency * 7 + latency) / 8 };
        self.last_latency = latency;
        self.quiet_since = now;
        self.health = LaneHealth::Replying;
        self.width = self.width() + 1;
    }

    pub fn timed_out(&mut self) {
        self.health = LaneHealth::TimedOut;
        self.width = (self.width() / 2).max(1);
    }

    /// Gives back the rate limit's slot of a turn that made no request.
    pub fn refund(&mut self) {
        let spacing = self.limits.spacing.unwrap_or_default();
        self.next_slot = self.next_slot.checked_sub(spacing).unwrap_or(self.next_slot);
    }

    /// A slow lane serves its parked deliveries first; a brisk one has time for both.
    pub fn is_reserved(&self) -> bool {
        !self.is_brisk() && (self.backlog || !self.expected.is_empty())
    }

    pub fn enqueue(&mut self, waiter: Waiter<W>) {
        // Recalled deliveries are the older ones, so they go ahead of the rest.
        let place = if waiter.recalled { self.recalled_waiting() } else { self.waiting.len() };
        self.waiting.insert(place, waiter);
    }

    fn recalled_waiting(&self) -> usize {
        self.waiting.partition_point(|waiter| waiter.recalled)
    }

    /// How many waiters can expect their turn within [`MAX_LANE_WAIT`].
    pub fn tolerable_queue(&self, crowded: bool, now: Instant) -> usize {
        let silence = if self.open == 0 { Duration::ZERO } else { now - self.quiet_since };
        let patience = if crowded && self.health != LaneHealth::Replying {
            MAX_UNPROVEN_LANE_WAIT
        } else {
            MAX_LANE_WAIT
        };
        if silence >= patience && self.open >= self.width() {
            return 0;
        }
        self.served_within(MAX_LANE_WAIT, now)
    }

    fn served_within(&self, span: Duration, now: Instant) -> usize {
        let by_pace = match self.latency() {
            latency if latency < QUICK || self.health != LaneHealth::Replying => usize::MAX,
            latency => (span.div_duration_f64(latency) * self.limits.concurrency as f64) as usize,
        };
        let by_rate = match (
            self.limits.spacing,
            span.checked_sub(self.next_slot.saturating_duration_since(now)),
        ) {
            (None, _) => usize::MAX,
            (Some(spacing), Some(left)) => {
                (left.div_duration_f64(spacing) as usize).saturating_add(1)
            }
            (Some(_), None) => 0,
        };
        by_pace.min(by_rate)
    }

    /// How many parked deliveries to fetch now.
    pub fn recall_batch_size(&self, now: Instant) -> usize {
        let soon = self.served_within(RECALL_AHEAD, now);
        if self.is_brisk() {
            let wanted = soon.min(self.width() * 16).min(MAX_RECALLED);
            return wanted.saturating_sub(self.expected.len() + self.recalled_waiting());
        }
        let rate_allows = if self.next_slot <= now + RECALL_AHEAD { soon.max(1) } else { 0 };
        self.width()
            .saturating_sub(self.open + self.expected.len() + self.waiting.len())
            .min(rate_allows)
    }
}
