//! Whether this process holds the prefix now. No request starts unless it does.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::generation::Generation;
use crate::broker::{Error, MAX_LEASE, PrefixLock};
use crate::mutex::locked;
use crate::store::Log;

/// Expires unless it is renewed, so a daemon that was frozen or cut off stops sending by itself.
#[derive(Clone)]
pub struct Lease {
    span: Duration,
    valid_until: watch::Sender<Instant>,
    /// `None` until it has first been held.
    renewed_at: Arc<Mutex<Option<Instant>>>,
    /// It must be current too.
    log: Option<Log>,
}

impl Lease {
    pub fn new(span: Duration) -> Self {
        Self {
            span,
            valid_until: watch::Sender::new(Instant::now()),
            renewed_at: Arc::default(),
            log: None,
        }
    }

    pub fn with_log(&self, log: Log) -> Self {
        Self { log: Some(log), ..self.clone() }
    }

    #[cfg(test)]
    pub fn extend(&self) {
        self.count_from(Instant::now());
    }

    pub fn is_held(&self) -> bool {
        self.holds_prefix() && self.log.as_ref().is_none_or(Log::is_current)
    }

    pub fn holds_prefix(&self) -> bool {
        Instant::now() < *self.valid_until.borrow()
    }

    /// Also true after a connection has broken, for as long as a silent one would have been trusted.
    pub fn was_renewed_lately(&self) -> bool {
        locked(&self.renewed_at).is_some_and(|at| at.elapsed() < MAX_LEASE)
    }

    pub async fn held(&self) {
        if let Some(log) = &self.log {
            log.wait_until_current().await;
        }
        let _ = self.valid_until.subscribe().wait_for(|until| Instant::now() < *until).await;
    }

    /// Until then nothing shows that the log is not stale.
    pub async fn held_once(&self) {
        if locked(&self.renewed_at).is_none() {
            self.held().await;
        }
    }

    pub fn give_up(&self) {
        self.valid_until.send_replace(Instant::now());
    }

    /// Renews the lease for as long as `lock` is ours, and says why it no longer is.
    pub(super) async fn keep(&self, lock: &mut PrefixLock, generation: &mut Generation) -> Error {
        loop {
            if let Err(error) = self.renew(lock, generation).await {
                return error;
            }
            sleep(self.span / 4).await;
        }
    }

    /// As [`Self::keep`], for a daemon whose log is not open yet. It cannot take the lock again.
    pub async fn keep_without_log(&self, lock: &mut PrefixLock) -> Error {
        loop {
            sleep(self.span / 4).await;
            let asked_at = Instant::now();
            match lock.renew().await {
                Ok(()) if self.holds_prefix() => self.count_from(asked_at),
                Ok(()) => return Error::Locked,
                Err(error) => return error,
            }
        }
    }

    /// Takes the lock if the lease has run out, since another daemon may have it by now.
    pub(super) async fn renew(
        &self,
        lock: &mut PrefixLock,
        generation: &mut Generation,
    ) -> Result<(), Error> {
        let mut asked_at = Instant::now();
        if self.holds_prefix() {
            lock.renew().await?;
        }
        let has_run_out = !self.holds_prefix();
        if has_run_out {
            asked_at = lock.take().await?;
        }
        if has_run_out || !generation.is_established() {
            generation.establish(lock).await?;
        }
        self.count_from(asked_at);
        Ok(())
    }

    pub fn count_from(&self, time: Instant) {
        *locked(&self.renewed_at) = Some(time);
        self.valid_until.send_replace(time + self.span);
    }
}
