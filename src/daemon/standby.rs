//! A standby's side of the broker: a connection that is kept ready, and its tries for the prefix.

use std::time::Duration;

use tokio::time::Instant;

use crate::broker::{Error, PrefixLock, QueueLayout};
use crate::cluster::{self, CaughtUp, Founding};
use crate::engine::Session;
use crate::error::Problem;
use crate::fault::Backoff;

/// How long a machine waits for the one that has newer files. A standby of that one waits less.
const WAIT_FOR_NEWER_FILES: Duration = Duration::from_secs(20);

/// What a standby knows of its own log.
pub struct OwnLog {
    pub generation: Option<i64>,
    /// The newest first.
    pub epochs: Vec<String>,
}

impl Session {
    pub async fn stand_by<Never>(&self) -> Never {
        let mut backoff = Backoff::default();
        loop {
            let since = Instant::now();
            let problem = match self.connect().await {
                Ok(connection) => {
                    self.fault.clear();
                    self.connection.send_replace(Some(connection.clone()));
                    let error = connection.lost().await;
                    self.connection.send_replace(None);
                    error.problem(&format!("stay connected to the broker at {}", connection.node))
                }
                Err(problem) => problem,
            };
            self.fault.raise(problem);
            backoff.wait_after_run(since).await;
        }
    }

    /// `None` if another daemon has the prefix, or the broker is down.
    pub async fn try_for_prefix(
        &self,
        log: OwnLog,
        caught_up: &CaughtUp,
    ) -> Result<Option<PrefixLock>, cluster::Error> {
        let Some(connection) = self.connection() else { return Ok(None) };
        let mut lock = PrefixLock::new(connection, self.prefix.clone());
        let taken = async {
            let layout = self.layout();
            if let Some(unfit) =
                why_log_is_unfit(&lock, &layout, log.generation, caught_up.founding).await?
            {
                return Ok(Err(unfit));
            }
            if caught_up.leaderless_for < WAIT_FOR_NEWER_FILES
                && lock.has_had_later_epoch(&log.epochs).await?
            {
                return Ok(Err(cluster::Error::Unavailable(Problem::new(
                    "another machine has led since, and PostgreSQL has lost its changes",
                    "start that machine now; after 20 s this one leads without them",
                ))));
            }
            lock.take().await.map(Ok)
        };
        match taken.await {
            Ok(asked_at) => {
                self.lease.count_from(asked_at?);
                self.connection.send_replace(None);
                Ok(Some(lock))
            }
            Err(Error::Locked) => Ok(None),
            Err(error) => {
                // The connection may have a part of the lock.
                self.fault.raise(error.problem(&format!("take the prefix {:?}", self.prefix)));
                lock.connection.close().await;
                Ok(None)
            }
        }
    }
}

/// What the broker has against a log of this generation.
pub async fn why_log_is_unfit(
    lock: &PrefixLock,
    layout: &QueueLayout,
    generation: Option<i64>,
    founding: Founding,
) -> Result<Option<cluster::Error>, Error> {
    let prefix = &layout.prefix;
    Ok(match generation {
        Some(own) if lock.has_had_generation(own + 1).await? => {
            let action = format!("take the prefix {prefix:?}");
            Some(cluster::Error::Refused(Error::HeldByLaterLog.problem(&action)))
        }
        None if founding == Founding::WithEmptyLog && has_been_used(lock, layout).await? => {
            Some(cluster::Error::Unavailable(Problem::new(
                format!(
                    "PostgreSQL has no cluster for the prefix {prefix:?}, and this log is empty though another has held it"
                ),
                "check cluster.url, and start the machine that has that log with [cluster]; if the log is lost, first run this daemon once without the table",
            )))
        }
        _ => None,
    })
}

/// A daemon from before the generations has left only its messages.
async fn has_been_used(lock: &PrefixLock, layout: &QueueLayout) -> Result<bool, Error> {
    for queue in layout.queues() {
        match lock.connection.depth(&layout.name(queue)).await {
            Ok(0) | Err(Error::NotFound) => {}
            depth => return depth.map(|_| true),
        }
    }
    lock.has_had_generation(1).await
}
