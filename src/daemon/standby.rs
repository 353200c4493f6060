//! A standby's side of the broker: a connection that is kept ready, and its tries for the prefix.

use tokio::time::Instant;

use crate::broker::{Error, PrefixLock};
use crate::cluster::{self, Founding};
use crate::engine::Session;
use crate::error::Problem;
use crate::fault::Backoff;

enum Tried {
    Taken {
        asked_at: Instant,
    },
    /// Our log is empty, and another one has the prefix's history.
    HistoryIsElsewhere,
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

    /// `generation` is the log's. `None` if another daemon has the prefix, or the broker is down.
    pub async fn try_for_prefix(
        &self,
        generation: Option<i64>,
        founding: Founding,
    ) -> Result<Option<PrefixLock>, cluster::Error> {
        let Some(connection) = self.connection() else { return Ok(None) };
        let mut lock = PrefixLock::new(connection, self.prefix.clone());
        let taken = async {
            match generation {
                Some(own) if lock.has_had_generation(own + 1).await? => Err(Error::HeldByLaterLog),
                None if founding == Founding::WithEmptyLog && self.has_been_used(&lock).await? => {
                    Ok(Tried::HistoryIsElsewhere)
                }
                _ => lock.take().await.map(|asked_at| Tried::Taken { asked_at }),
            }
        };
        let action = format!("take the prefix {:?}", self.prefix);
        match taken.await {
            Ok(Tried::Taken { asked_at }) => {
                self.lease.count_from(asked_at);
                self.connection.send_replace(None);
                Ok(Some(lock))
            }
            Ok(Tried::HistoryIsElsewhere) => Err(cluster::Error::Unavailable(Problem::new(
                format!(
                    "PostgreSQL has no cluster for the prefix {:?}, and this log is empty though another has held it",
                    self.prefix
                ),
                "check cluster.url, and start the machine that has that log with [cluster]; if the log is lost, first run this daemon once without the table",
            ))),
            Err(Error::Locked) => Ok(None),
            Err(error @ Error::HeldByLaterLog) => {
                Err(cluster::Error::Refused(error.problem(&action)))
            }
            Err(error) => {
                // The connection may have a part of the lock.
                self.fault.raise(error.problem(&action));
                lock.connection.close().await;
                Ok(None)
            }
        }
    }

    /// A daemon from before the generations has left only its messages.
    async fn has_been_used(&self, lock: &PrefixLock) -> Result<bool, Error> {
        let layout = self.layout();
        for queue in layout.queues() {
            match lock.connection.depth(&layout.name(queue)).await {
                Ok(0) | Err(Error::NotFound) => {}
                depth => return depth.map(|_| true),
            }
        }
        lock.has_had_generation(1).await
    }
}
