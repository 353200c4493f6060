//! The time that a receiver has left to answer. It runs only while this process does, so a paused VM
//! or a SIGSTOP turns no reply into a timeout.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep, timeout_at};

use crate::mutex::locked;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// With so long between two checks, the process did not run.
const MIN_STALL: Duration = Duration::from_millis(750);

/// Adds up the time that the process did not run. One task checks, so that open requests need not wake to do so.
#[derive(Clone)]
pub struct Stalls(Arc<Mutex<Check>>);

#[derive(Clone, Copy)]
struct Check {
    at: Instant,
    stalled: Duration,
}

impl Stalls {
    /// Its deadlines must not outlive this runtime: with no checks, every wait would be a stall.
    pub fn watch() -> Self {
        let this =
            Self(Arc::new(Mutex::new(Check { at: Instant::now(), stalled: Duration::ZERO })));
        let watched = Arc::downgrade(&this.0);
        tokio::spawn(async move {
            while watched.upgrade().map(|it| Self(it).check()).is_some() {
                sleep(CHECK_INTERVAL).await;
            }
        });
        this
    }

    fn check(&self) -> Check {
        let mut last = locked(&self.0);
        let now = Instant::now();
        let gap = now - std::mem::replace(&mut last.at, now);
        if gap >= MIN_STALL {
            last.stalled += gap;
        }
        *last
    }

    pub fn deadline(&self, span: Duration) -> Deadline {
        Deadline { stalls: self.clone(), started: self.check(), span: Mutex::new(span) }
    }
}

pub struct Deadline {
    stalls: Stalls,
    started: Check,
    span: Mutex<Duration>,
}

impl Deadline {
    /// A new one, from now.
    pub fn renewed(&self, span: Duration) -> Self {
        self.stalls.deadline(span)
    }

    fn stalled(&self) -> Duration {
        self.stalls.check().stalled - self.started.stalled
    }

    pub fn ends(&self) -> Instant {
        self.started.at + self.stalled() + *locked(&self.span)
    }

    pub fn has_stalled(&self) -> bool {
        !self.stalled().is_zero()
    }

    /// Without the time that the process did not run.
    pub fn elapsed(&self) -> Duration {
        let now = self.stalls.check();
        (now.at - self.started.at).saturating_sub(now.stalled - self.started.stalled)
    }

    pub fn extend(&self, by: Duration) {
        *locked(&self.span) += by;
    }

    pub fn leave_at_most(&self, left: Duration) {
        let mut span = locked(&self.span);
        *span = (self.elapsed() + left).min(*span);
    }

    /// `None` if the time runs out first.
    pub async fn limit<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        loop {
            if let Ok(done) = timeout_at(self.ends(), &mut work).await {
                return Some(done);
            }
            if self.ends() <= Instant::now() {
                // Lets the runtime look at the sockets once more.
                tokio::task::yield_now().await;
                return work.now_or_never();
            }
        }
    }
}
