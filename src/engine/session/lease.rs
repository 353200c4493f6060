//! Whether this process holds the prefix now. No request starts unless it does.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::generation::Generation;
use crate::broker::{Error, PrefixLock};

/// Expires unless it is renewed, so a daemon that was frozen or cut off stops sending by itself.
#[derive(Clone)]
pub struct Lease {
    span: Duration,
    valid_until: watch::Sender<Instant>,
}

impl Lease {
    pub fn new(span: Duration) -> Self {
        Self { span, valid_until: watch::Sender::new(Instant::now()) }
    }

    #[cfg(test)]
    pub fn extend(&self) {
        self.valid_until.send_replace(Instant::now() + self.span);
    }

    pub fn is_held(&self) -> bool {
        Instant::now() < *self.valid_until.borrow()
    }

    pub async fn held(&self) {
        let _ = self.valid_until.subscribe().wait_for(|until| Instant::now() < *until).await;
    }

    pub fn give_up(&self) {
        self.valid_until.send_replace(Instant::now());
    }

    /// Renews the lease for as long as `lock` is ours, and says why it no longer is.
    pub(super) async fn keep(
        &self,
        lock: &mut PrefixLock<'_>,
        generation: &mut Generation,
    ) -> Error {
        loop {
            if let Err(error) = self.renew(lock, generation).await {
                return error;
            }
            sleep(self.span / 4).await;
        }
    }

    /// Takes the lock if the lease has run out, since another daemon may have it by now.
    pub(super) async fn renew(
        &self,
        lock: &mut PrefixLock<'_>,
        generation: &mut Generation,
    ) -> Result<(), Error> {
        let mut asked_at = Instant::now();
        if self.is_held() {
            lock.renew().await?;
        }
        if !self.is_held() {
            asked_at = lock.take().await?;
            generation.claim(lock).await?;
        }
        self.valid_until.send_replace(asked_at + self.span);
        Ok(())
    }
}
