//! The time that a receiver has left to answer. It runs only while this process does, so a paused VM
//! or a SIGSTOP turns no reply into a timeout.

use std::pin::pin;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, timeout_at};

use crate::mutex::locked;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// With so long between two checks, the process did not run.
const MIN_STALL: Duration = Duration::from_millis(750);

pub struct Deadline(Mutex<Times>);

struct Times {
    started: Instant,
    ends: Instant,
    checked_at: Instant,
    stalled: Duration,
}

impl Deadline {
    /// Every wait that follows must go through [`Self::limit`] or [`Self::watch`], or it looks like a stall.
    pub fn after(span: Duration) -> Self {
        let now = Instant::now();
        let stalled = Duration::ZERO;
        Self(Mutex::new(Times { started: now, ends: now + span, checked_at: now, stalled }))
    }

    fn check(&self) -> MutexGuard<'_, Times> {
        let now = Instant::now();
        let mut times = locked(&self.0);
        let gap = now - std::mem::replace(&mut times.checked_at, now);
        if gap >= MIN_STALL {
            times.stalled += gap;
            times.ends += gap;
        }
        times
    }

    pub fn ends(&self) -> Instant {
        self.check().ends
    }

    pub fn has_stalled(&self) -> bool {
        !self.check().stalled.is_zero()
    }

    /// Without the time that the process did not run.
    pub fn elapsed(&self) -> Duration {
        let times = self.check();
        (times.checked_at - times.started).saturating_sub(times.stalled)
    }

    pub fn leave_at_most(&self, span: Duration) {
        let mut times = self.check();
        times.ends = times.ends.min(times.checked_at + span);
    }

    /// `None` if the time runs out first.
    pub async fn limit<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            let next_check = self.ends().min(Instant::now() + CHECK_INTERVAL);
            if let Ok(done) = timeout_at(next_check, &mut work).await {
                return Some(done);
            }
            if self.ends() <= Instant::now() {
                // Lets the runtime look at the sockets once more.
                tokio::task::yield_now().await;
                return work.now_or_never();
            }
        }
    }

    /// For work that has a limit of its own.
    pub async fn watch<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        loop {
            let next_check = self.check().checked_at + CHECK_INTERVAL;
            if let Ok(done) = timeout_at(next_check, &mut work).await {
                return done;
            }
        }
    }
}
