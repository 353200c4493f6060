//! A fault of our own that lasts a while: logged once when it begins, and once when it is over.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::error::Problem;

#[derive(Clone)]
pub struct Fault {
    recovery: Arc<str>,
    current: watch::Sender<Option<(Instant, Problem)>>,
}

impl Fault {
    /// `recovery` is the line to log when a fault is over.
    pub fn new(recovery: &str) -> Self {
        Self { recovery: recovery.into(), current: watch::Sender::new(None) }
    }

    /// Logs `problem` unless it is more of the same.
    pub fn raise(&self, problem: Problem) {
        self.current.send_if_modified(|current| {
            let is_new = current.as_ref().is_none_or(|(_, known)| known.hint != problem.hint);
            if is_new {
                tracing::error!("{problem}");
                *current = Some((
                    current.as_ref().map_or_else(Instant::now, |(since, _)| *since),
                    problem,
                ));
            }
            is_new
        });
    }

    pub fn clear(&self) {
        if self.current.send_if_modified(|current| current.take().is_some()) {
            tracing::info!("{}", self.recovery);
        }
    }

    pub fn problem(&self) -> Option<Problem> {
        self.current.borrow().as_ref().map(|(_, problem)| problem.clone())
    }

    pub async fn over(&self) {
        let _ = self.current.subscribe().wait_for(Option::is_none).await;
    }

    /// Resolves once one fault has gone on for `span`.
    pub async fn lasted(&self, span: Duration) -> Problem {
        let mut watcher = self.current.subscribe();
        loop {
            let current = watcher.borrow_and_update().clone();
            let Some((since, problem)) = current else {
                let _ = watcher.changed().await;
                continue;
            };
            tokio::select! {
                () = sleep_until(since + span) => return problem,
                _ = watcher.changed() => {}
            }
        }
    }

    /// For commands, which report a fault where the daemon would wait it out.
    pub async fn or_fail<T>(&self, work: impl Future<Output = T>) -> Result<T, Problem> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            problem = self.lasted(Duration::from_secs(2)) => Err(problem),
        }
    }
}

/// Pauses that double, up to five seconds.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    /// After something that began at `since` has failed. If it had lasted, the pauses start over.
    pub async fn wait_after_run(&mut self, since: Instant) {
        if since.elapsed() > Duration::from_secs(5) {
            *self = Self::default();
        }
        self.wait().await;
    }

    pub async fn wait(&mut self) {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(100), Duration::from_secs(5));
        sleep(self.0).await;
    }
}
