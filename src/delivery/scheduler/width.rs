//! How many requests one receiver is given at a time.
//!
//! A receiver that handles one request at a time still runs those that time out in its accept
//! queue, and so rewards a player twice. A lane therefore widens freely only while all its
//! requests would finish in half the timeout, at the rate that the receiver has shown. Beyond that
//! it sends a *trial*: one more request, started so late that it would finish even if it had to
//! wait. A trial that is not delayed shows that the receiver works in parallel.
//!
//! A quick receiver that now and then answers nothing for a long time may have one worker. Until its
//! replies overtake each other, it gets only as many requests as could all stall it so, and still finish.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::lane_settings::LaneSettings;

const REMEMBERED_REPLIES: usize = 16;
/// A lane widens to this even with nothing waiting, so that one hung request does not stop it.
const RESTING_WIDTH: usize = 4;
/// Differences in reply time below this prove nothing.
const MIN_EVIDENCE: Duration = Duration::from_millis(20);
const TIMEOUTS_BETWEEN_FAILED_TRIALS: u32 = 6;
/// Where a timeout ends a vote in doubt, a lane widens slowly, so that it sees a stall in time.
const REPLIES_FOR_EACH_CAREFUL_STEP: usize = 16;
const REPLIES_TO_FORGET_STALL: usize = 200;
const REPLIES_AFTER_TIMEOUT: usize = 8;
const CAUTION_AFTER_TIMEOUT: Duration = Duration::from_secs(3600);

/// A request that got a reply.
pub struct Sample {
    pub started: Instant,
    pub took: Duration,
    /// The lane was full when it started.
    pub filled_lane: bool,
    /// How many other requests were answered while it was open.
    pub replies_meanwhile: usize,
    /// How long the receiver had answered nothing before this reply.
    pub silence: Duration,
    /// A later request was answered well before it, which no serial receiver does.
    pub was_overtaken: bool,
    /// For a trial: how long a serial receiver would have kept it waiting.
    pub overlap: Option<Duration>,
}

pub struct Width {
    allowed: usize,
    /// Reply times since the lane last narrowed, without those of trials.
    recent: VecDeque<Duration>,
    /// The shortest of them all. Replies that take much longer suggest a queue at the receiver.
    best: Duration,
    narrowed_at: Option<Instant>,
    /// Whether `recent` says how long a reply takes with the lane full.
    is_measured: bool,
    max_trials: usize,
    no_trial_before: Option<Instant>,
    timed_out_at: Option<Instant>,
    stall: Stall,
}

/// The receiver's longest recent silence.
#[derive(Clone, Copy, Default)]
struct Stall {
    length: Duration,
    replies: usize,
    replies_since: usize,
    /// Replies have overtaken each other, so a slow request does not hold up the rest.
    is_harmless: bool,
}

impl Stall {
    fn observe(&mut self, sample: &Sample) {
        self.replies += 1;
        self.replies_since += 1;
        self.is_harmless |= sample.was_overtaken;
        if sample.silence >= self.length / 2 {
            self.length = self.length.max(sample.silence);
            self.replies_since = 0;
        } else if self.replies_since > REPLIES_TO_FORGET_STALL {
            self.length = sample.silence;
        }
    }
}

/// How long a request may wait at the receiver and still finish in time.
fn tolerable_wait(took: Duration, timeout: Duration) -> Duration {
    timeout.saturating_sub(took) * 2 / 3
}

impl Width {
    pub fn new() -> Self {
        Self {
            allowed: 1,
            recent: VecDeque::new(),
            best: Duration::MAX,
            narrowed_at: None,
            is_measured: false,
            max_trials: 1,
            no_trial_before: None,
            timed_out_at: None,
            stall: Stall::default(),
        }
    }

    pub fn allowed(&self) -> usize {
        self.allowed
    }

    pub fn cap_at(&mut self, most: usize) {
        self.allowed = self.allowed.min(most);
    }

    pub fn fastest_reply(&self) -> Option<Duration> {
        self.recent.iter().min().copied()
    }

    pub fn slowest_reply(&self) -> Option<Duration> {
        self.recent.iter().max().copied()
    }

    fn mean_reply(&self) -> Duration {
        self.recent.iter().sum::<Duration>() / self.recent.len().max(1) as u32
    }

    fn is_cautious(&self, now: Instant) -> bool {
        self.timed_out_at.is_some_and(|at| now <= at + CAUTION_AFTER_TIMEOUT)
    }

    /// After a timeout, a few quick replies are no reason to widen: they may have been luck.
    fn has_enough_replies(&self, now: Instant) -> bool {
        !self.is_cautious(now) || self.recent.len() >= REPLIES_AFTER_TIMEOUT
    }

    /// The width that replies of this length allow without a trial.
    pub fn free_width(took: Duration, timeout: Duration) -> usize {
        (timeout / 2).div_duration_f64(took.max(Duration::from_micros(1))) as usize
    }

    /// When a trial may start, if it would take the place of a request that started at `replaced`.
    pub fn trial_time(
        &self,
        replaced: Instant,
        open_trials: usize,
        timeout: Duration,
        now: Instant,
    ) -> Option<Instant> {
        let slowest = self.slowest_reply()?;
        let is_needed = Self::free_width(slowest, timeout) <= self.allowed;
        let is_overdue = now > replaced + slowest * 5 / 4;
        let knows_pace = self.is_measured && self.has_enough_replies(now);
        if !is_needed || is_overdue || !knows_pace || open_trials >= self.max_trials {
            return None;
        }
        // A safe trial's delay would be lost among the differences between replies.
        let wait = tolerable_wait(slowest, timeout);
        if wait < slowest - self.fastest_reply()? {
            return None;
        }
        // Two requests that start together may arrive in either order, which would look like overtaking.
        Some(replaced + slowest.saturating_sub(wait).max(slowest / 20)).max(self.no_trial_before)
    }

    pub fn replied(&mut self, sample: &Sample, has_waiting: bool, settings: &LaneSettings) {
        let timeout = settings.timeout;
        self.follow_pace(sample, has_waiting, timeout);
        self.stall.observe(sample);
        let is_usually_quick = self.fastest_reply().is_some_and(|it| it * 4 < self.stall.length);
        // One worker may also pick its requests out of order, so overtaking is no proof.
        let is_harmless = self.stall.is_harmless && settings.retries_in_doubt;
        if !settings.retries_in_doubt {
            self.cap_at(2 + self.stall.replies / REPLIES_FOR_EACH_CAREFUL_STEP);
        }
        if is_usually_quick && !is_harmless {
            let fitting = (timeout * 9 / 10).div_duration_f64(self.stall.length) as usize;
            self.cap_at(fitting.max(1));
        }
    }

    fn follow_pace(&mut self, sample: &Sample, has_waiting: bool, timeout: Duration) {
        let now = sample.started + sample.took;
        if self.narrowed_at.is_some_and(|at| sample.started < at) {
            return;
        }
        if let Some(overlap) = sample.overlap {
            return self.judge_trial(sample.took, overlap, timeout, now);
        }
        if let Some(width) = self.width_after_slowdown(sample.took, timeout) {
            return self.narrow(width, now);
        }
        if self.recent.len() == REMEMBERED_REPLIES {
            self.recent.pop_front();
        }
        self.recent.push_back(sample.took);
        self.best = self.best.min(sample.took);
        self.is_measured |= sample.filled_lane;
        let is_wanted = has_waiting || self.allowed < RESTING_WIDTH;
        if is_wanted
            && self.has_enough_replies(now)
            && self.allowed < self.safe_width(sample, timeout)
        {
            self.allowed += 1;
            self.is_measured = false;
        }
    }

    /// How many requests would be answered in half the timeout, at the rate that replies come.
    fn safe_width(&self, sample: &Sample, timeout: Duration) -> usize {
        let slowest = self.slowest_reply().unwrap_or(sample.took);
        let is_cautious = self.is_cautious(sample.started + sample.took);
        let expected = if is_cautious { slowest } else { sample.took.max(self.mean_reply()) };
        let if_serial = Self::free_width(expected, timeout);
        if sample.took > self.best * 2 {
            return if_serial;
        }
        if_serial.max(Self::free_width(slowest / sample.replies_meanwhile.max(1) as u32, timeout))
    }

    /// A failure that came early, such as a refused connection, says nothing of the receiver's pace.
    pub fn failed(&mut self, took: Duration, timeout: Duration) {
        if self.allowed < Self::free_width(took, timeout).min(RESTING_WIDTH) {
            self.allowed += 1;
            self.is_measured = false;
        }
    }

    pub fn timed_out(&mut self, timeout: Duration, now: Instant) {
        self.narrow(self.allowed / 2, now);
        self.no_trial_before = Some(now + timeout * 2);
        self.timed_out_at = Some(now);
        self.stall.is_harmless = false;
    }

    /// Takes the worst case, in which every open request adds as much delay as this one had.
    fn width_after_slowdown(&self, took: Duration, timeout: Duration) -> Option<usize> {
        let usual = self.slowest_reply().filter(|usual| took > *usual * 5 / 4)?;
        let fitting = timeout.saturating_sub(usual).div_duration_f64(took - usual) as usize;
        (fitting < self.allowed).then_some(fitting / 2)
    }

    /// Whatever the next replies take is the receiver's new pace.
    fn narrow(&mut self, width: usize, now: Instant) {
        *self = Self {
            allowed: width.max(1),
            narrowed_at: Some(now),
            no_trial_before: self.no_trial_before,
            timed_out_at: self.timed_out_at,
            stall: self.stall,
            ..Self::new()
        };
    }

    /// A trial counts only if it stands out from the differences between replies.
    fn judge_trial(&mut self, took: Duration, overlap: Duration, timeout: Duration, now: Instant) {
        let Some((fastest, slowest)) = self.fastest_reply().zip(self.slowest_reply()) else {
            return;
        };
        let mean = self.mean_reply();
        let margin = ((slowest - fastest) / 2).max(mean / 40).max(MIN_EVIDENCE);
        let half_delayed = mean + overlap / 2;
        if took + margin < half_delayed {
            self.allowed += 1;
            self.max_trials += 1;
        } else if took > half_delayed + margin {
            self.max_trials = 1;
            self.no_trial_before = Some(now + timeout * TIMEOUTS_BETWEEN_FAILED_TRIALS);
        }
    }
}
