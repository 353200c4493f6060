//! The gaps between attempts, and the queues that wait them out.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

const SAFETY_COPY_WAIT: Duration = Duration::from_secs(3600);
pub const MAX_RETRY_AFTER: Duration = Duration::from_secs(6 * 3600);

/// Delays from which any `Retry-After` can be built in a few dozen hops.
const RETRY_AFTER_DELAYS: [u64; 4] = [1, 16, 4 * 60, 2 * 3600];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schedule(Arc<[Duration]>);

impl Schedule {
    pub fn gaps(&self) -> &[Duration] {
        &self.0
    }

    /// `None` once the schedule is used up.
    pub fn gap_after(&self, attempts: u32) -> Option<Duration> {
        self.0.get(attempts.checked_sub(1)? as usize).copied()
    }

    pub fn span(&self) -> Duration {
        self.0.iter().sum()
    }
}

impl FromIterator<Duration> for Schedule {
    fn from_iter<I: IntoIterator<Item = Duration>>(gaps: I) -> Self {
        Self(gaps.into_iter().collect())
    }
}

/// Which of our queues a copy goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyQueue {
    Due,
    Wait(Duration),
    /// For a safety copy, which matters only if the log is lost.
    Safety,
}

impl CopyQueue {
    pub fn delay(self) -> Duration {
        match self {
            Self::Due => Duration::ZERO,
            Self::Wait(delay) => delay,
            Self::Safety => SAFETY_COPY_WAIT,
        }
    }
}

/// The delays that have a wait queue. Never empty.
#[derive(Clone, Debug, PartialEq)]
pub struct WaitDelays(BTreeSet<Duration>);

impl WaitDelays {
    pub fn new<'a>(schedules: impl IntoIterator<Item = &'a Schedule>, any_delay: bool) -> Self {
        let mut delays: BTreeSet<_> =
            schedules.into_iter().flat_map(Schedule::gaps).copied().collect();
        if any_delay {
            delays.extend(RETRY_AFTER_DELAYS.map(Duration::from_secs));
        } else if delays.is_empty() {
            delays.insert(Duration::from_secs(60));
        }
        Self(delays)
    }

    pub fn add(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn delays(&self) -> impl Iterator<Item = Duration> {
        self.0.iter().copied()
    }

    /// How long a copy can sit in one of our queues.
    pub fn longest_wait(&self) -> Duration {
        self.delays().fold(SAFETY_COPY_WAIT, Duration::max)
    }

    /// The longest wait that does not overshoot, else the shortest that there is.
    pub fn route(&self, remaining: Duration) -> CopyQueue {
        let delay = self.0.range(..=remaining).next_back().or(self.0.first());
        delay
            .filter(|_| !remaining.is_zero())
            .map_or(CopyQueue::Due, |delay| CopyQueue::Wait(*delay))
    }
}
