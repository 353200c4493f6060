//! Learns how many kept-alive connections a receiver serves at a time.
//!
//! A simple server stays with one connection for as long as that is open. A request on a second one
//! would time out in its accept queue, and still be run later. So when a new connection gets no
//! reply in the usual time, we close the others and keep none alive for a while.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::mutex::locked;

const NO_KEEP_ALIVE_FOR: Duration = Duration::from_secs(60);
/// For the handshakes of a new connection.
const EXTRA_TIME: Duration = Duration::from_millis(200);

/// One host and port.
#[derive(Clone, Default)]
pub struct Origin(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    open: BTreeSet<u64>,
    last_number: u64,
    /// The most older connections that were open when a new one got its first reply.
    most_served_beside: usize,
    last_reply_took: Duration,
    no_keep_alive_until: Option<Instant>,
}

/// Counts as one of its origin's connections until it is dropped.
pub struct CountedConnection {
    pub origin: Origin,
    number: u64,
}

impl Origin {
    pub fn count_connection(&self) -> CountedConnection {
        let mut known = locked(&self.0);
        known.last_number += 1;
        let number = known.last_number;
        known.open.insert(number);
        CountedConnection { origin: self.clone(), number }
    }

    pub fn allows_keep_alive(&self, now: Instant) -> bool {
        locked(&self.0).no_keep_alive_until.is_none_or(|until| until <= now)
    }

    pub fn is_worth_remembering(&self, now: Instant) -> bool {
        Arc::strong_count(&self.0) > 1 || !self.allows_keep_alive(now)
    }
}

impl CountedConnection {
    /// How long its first reply may take before the older connections are taken to be in its way.
    /// It leaves time for the request that they are busy with, and then for its own.
    pub fn first_reply_limit(&self, timeout: Duration) -> Duration {
        let usual = locked(&self.origin.0).last_reply_took;
        (usual * 5 / 4 + EXTRA_TIME).min((timeout * 9 / 10).saturating_sub(usual * 5 / 2))
    }

    /// Returns whether idle connections must be closed now.
    pub fn first_reply_is_late(&self, now: Instant) -> bool {
        let mut known = locked(&self.origin.0);
        let may_be_blocked =
            known.open.range(..self.number).nth(known.most_served_beside).is_some();
        if may_be_blocked {
            known.no_keep_alive_until = Some(now + NO_KEEP_ALIVE_FOR);
        }
        may_be_blocked
    }

    pub fn replied(&self, took: Duration) {
        let mut known = locked(&self.origin.0);
        known.last_reply_took = took;
    }

    pub fn had_first_reply(&self) {
        let mut known = locked(&self.origin.0);
        let older = known.open.range(..self.number).count();
        if older > known.most_served_beside {
            known.most_served_beside = older;
            known.no_keep_alive_until = None;
        }
    }
}

impl Drop for CountedConnection {
    fn drop(&mut self) {
        locked(&self.origin.0).open.remove(&self.number);
    }
}
