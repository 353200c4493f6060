//! Keeps a stale log off the prefix: one that has missed the time of another log there.

use std::time::Duration;

use tokio::time::timeout;

use crate::broker::{Error, PrefixLock};
use crate::store::Log;

const MAX_WAIT_FOR_SYNC: Duration = Duration::from_secs(1);

pub struct Generation {
    log: Log,
    prefix: String,
    /// Once it is known, it holds also for a log that is deleted under the daemon.
    own: Option<i64>,
}

impl Generation {
    pub fn new(log: Log, prefix: &str) -> Self {
        Self { log, prefix: prefix.to_owned(), own: None }
    }

    pub fn is_established(&self) -> bool {
        self.own.is_some()
    }

    /// To be called each time that the lock is taken, before anything is sent.
    pub async fn establish(&mut self, lock: &PrefixLock) -> Result<(), Error> {
        let prefix = self.prefix.clone();
        let known = match self.own {
            Some(own) => Some(own),
            None => self.log.write(move |tx| tx.generation(&prefix)).await,
        };
        let mut own = known.unwrap_or(1);
        if known.is_none() {
            while lock.has_had_generation(own).await? {
                own += 1;
            }
        } else if lock.has_had_generation(own + 1).await? {
            return Err(Error::HeldByLaterLog);
        }
        // A used log that has never held this prefix becomes generation 1.
        let own = own.max(1);
        if known != Some(own) {
            let prefix = self.prefix.clone();
            self.log.write(move |tx| tx.save_generation(&prefix, own)).await;
            // A disk that cannot sync must not keep the daemon from connecting.
            let _ = timeout(MAX_WAIT_FOR_SYNC, self.log.sync()).await;
        }
        self.own = Some(own);
        lock.note_generation(own).await
    }
}
