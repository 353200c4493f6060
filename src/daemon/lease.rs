//! Whether this process holds the prefix now. No request starts unless it does.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::broker::{Error, PrefixLock};

/// Runs out by itself, so that a daemon that was frozen or cut off knows it without being told.
#[derive(Clone)]
pub struct Lease {
    span: Duration,
    valid_until: watch::Sender<Instant>,
}

impl Lease {
    pub fn new(span: Duration) -> Self {
        Self { span, valid_until: watch::Sender::new(Instant::now()) }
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

    /// Renews the lease for as long as the broker confirms `lock`, and says why it no longer does.
    pub async fn keep(&self, lock: &mut PrefixLock<'_>) -> Error {
        let mut confirmed_at = Instant::now();
        loop {
            let asked_at = Instant::now();
            match lock.confirm().await {
                Ok(()) => {
                    confirmed_at = asked_at;
                    self.valid_until.send_replace(asked_at + self.span);
                }
                // An election, or another daemon's try, is over in a moment.
                Err(Error::Locked) if confirmed_at.elapsed() < self.span => {}
                Err(error) => return error,
            }
            sleep(self.span / 5).await;
        }
    }
}
