//! Whether another daemon has our prefix. Nothing is then delivered from our files, so a change to
//! them would have no effect.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use crate::error::Problem;

/// A live holder of the prefix shows itself within this time.
const MAX_WAIT_FOR_FIRST_TRY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Seen {
    #[default]
    NotYetTried,
    Nobody,
    AnotherDaemon,
}

#[derive(Clone, Default)]
pub struct Rival(watch::Sender<Seen>);

impl Rival {
    pub(super) fn has_the_prefix(&self) {
        self.0.send_replace(Seen::AnotherDaemon);
    }

    pub(super) fn is_absent(&self) {
        self.0.send_replace(Seen::Nobody);
    }

    /// With the broker down, changes are allowed, unless a rival was seen before.
    pub(super) fn cannot_be_seen(&self) {
        if *self.0.borrow() == Seen::NotYetTried {
            self.is_absent();
        }
    }

    pub async fn refuse_changes(&self) -> Result<(), Problem> {
        let mut seen = self.0.subscribe();
        let _ = timeout(MAX_WAIT_FOR_FIRST_TRY, seen.wait_for(|it| *it != Seen::NotYetTried)).await;
        if *seen.borrow() != Seen::AnotherDaemon {
            return Ok(());
        }
        Err(Problem::new(
            "another hookhop has this daemon's prefix, so a change here would reach no delivery",
            "send it to the daemon that has the prefix; nothing was changed",
        ))
    }
}
