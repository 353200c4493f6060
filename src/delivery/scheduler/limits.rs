//! The limits that lanes share, and the lines in which they wait for them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// Room for a vote, and little enough that every open request may have it.
pub const SMALL_REQUEST_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct SharedLimits {
    pub open: usize,
    pub open_per_host: usize,
    /// For the events of open requests. The last request to start may go past it, and the small
    /// requests of quick lanes may go past it by an eighth.
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    Quick = 0,
    /// All slow lanes together get three quarters of each limit.
    Slow = 1,
}

/// What one open request uses.
#[derive(Clone, Debug)]
pub struct Share {
    pub host: Arc<str>,
    pub bytes: usize,
    pub pace: Pace,
}

/// Where a lane waits for a limit.
#[derive(Clone, Debug)]
pub struct PlaceInLine {
    /// `None` for the limits of the whole daemon.
    host: Option<Arc<str>>,
    pace: Pace,
    /// The lowest goes first.
    pub ticket: u64,
}

/// How much of one limit is in use, by pace.
#[derive(Clone, Copy, Default)]
struct Used([usize; 2]);

#[derive(Default)]
struct Pool {
    open: Used,
    /// By pace, so that a slow lane that has to wait is in no quick one's way.
    lines: [BTreeMap<u64, Arc<str>>; 2],
}

pub struct Usage {
    pub limits: SharedLimits,
    everywhere: Pool,
    hosts: HashMap<Arc<str>, Pool>,
    bytes: Used,
    small_and_quick_bytes: usize,
}

fn slow_share(limit: usize) -> usize {
    (limit * 3 / 4).max(1)
}

impl Share {
    fn is_small_and_quick(&self) -> bool {
        self.pace == Pace::Quick && self.bytes <= SMALL_REQUEST_BYTES
    }
}

impl Used {
    fn total(self) -> usize {
        self.0[0] + self.0[1]
    }

    fn has_room(self, limit: usize, pace: Pace) -> bool {
        self.total() < limit
            && (pace == Pace::Quick || self.0[Pace::Slow as usize] < slow_share(limit))
    }
}

impl Usage {
    pub fn new(limits: SharedLimits) -> Self {
        Self {
            limits,
            everywhere: Pool::default(),
            hosts: HashMap::new(),
            bytes: Used::default(),
            small_and_quick_bytes: 0,
        }
    }

    pub fn open_requests(&self) -> usize {
        self.everywhere.open.total()
    }

    pub fn hosts(&self) -> Vec<Arc<str>> {
        self.hosts.keys().cloned().collect()
    }

    pub fn add(&mut self, share: &Share) {
        let pace = share.pace as usize;
        self.everywhere.open.0[pace] += 1;
        self.bytes.0[pace] += share.bytes;
        if share.is_small_and_quick() {
            self.small_and_quick_bytes += share.bytes;
        }
        self.hosts.entry(share.host.clone()).or_default().open.0[pace] += 1;
    }

    pub fn remove(&mut self, share: &Share) {
        let pace = share.pace as usize;
        self.everywhere.open.0[pace] -= 1;
        self.bytes.0[pace] -= share.bytes;
        if share.is_small_and_quick() {
            self.small_and_quick_bytes -= share.bytes;
        }
        if let Some(host) = self.hosts.get_mut(&share.host) {
            host.open.0[pace] -= 1;
            if host.open.total() == 0 && host.lines.iter().all(BTreeMap::is_empty) {
                self.hosts.remove(&share.host);
            }
        }
    }

    pub fn change(&mut self, share: &mut Share, change: impl FnOnce(&mut Share)) {
        self.remove(share);
        change(share);
        self.add(share);
    }

    fn open_to(&self, host: &str) -> Used {
        self.hosts.get(host).map(|host| host.open).unwrap_or_default()
    }

    fn host_has_room(&self, host: &str, pace: Pace) -> bool {
        self.open_to(host).has_room(self.limits.open_per_host, pace)
    }

    fn daemon_has_room(&self, pace: Pace) -> bool {
        self.everywhere.open.has_room(self.limits.open, pace)
            && self.bytes.has_room(self.limits.bytes, pace)
    }

    /// A few large events can fill the memory before their lanes count as slow. Votes still pass.
    fn reserve_has_room(&self, share: &Share) -> bool {
        share.is_small_and_quick()
            && self.small_and_quick_bytes < self.limits.bytes / 8
            && self.open_requests() < self.limits.open
    }

    pub fn has_room(&self, share: &Share) -> bool {
        self.host_has_room(&share.host, share.pace)
            && (self.daemon_has_room(share.pace) || self.reserve_has_room(share))
    }

    /// Whether only the quarter of some limit is left that slow lanes may not use.
    pub fn is_nearly_full(&self, host: &str) -> bool {
        self.open_to(host).total() >= slow_share(self.limits.open_per_host)
            || self.open_requests() >= slow_share(self.limits.open)
            || self.bytes.total() >= slow_share(self.limits.bytes)
    }

    /// For a lane that has found no room.
    pub fn join_line(
        &mut self,
        endpoint: &Arc<str>,
        host: &Arc<str>,
        pace: Pace,
        ticket: u64,
    ) -> PlaceInLine {
        let host = (!self.host_has_room(host, pace)).then(|| host.clone());
        let pool = host.as_ref().and_then(|host| self.hosts.get_mut(host));
        pool.unwrap_or(&mut self.everywhere).lines[pace as usize].insert(ticket, endpoint.clone());
        PlaceInLine { host, pace, ticket }
    }

    pub fn leave_line(&mut self, place: &PlaceInLine) {
        let pool = place.host.as_ref().and_then(|host| self.hosts.get_mut(host));
        pool.unwrap_or(&mut self.everywhere).lines[place.pace as usize].remove(&place.ticket);
    }

    /// The lane that has waited longest for a limit that now has room: `host`'s or the daemon's.
    pub fn next_in_line(&self, host: &str) -> Option<Arc<str>> {
        let heads = [Pace::Quick, Pace::Slow].into_iter().flat_map(|pace| {
            let of_daemon = self.everywhere.lines[pace as usize].first_key_value();
            let of_host =
                self.hosts.get(host).and_then(|host| host.lines[pace as usize].first_key_value());
            [
                of_daemon.filter(|_| self.daemon_has_room(pace)),
                of_host.filter(|_| self.host_has_room(host, pace)),
            ]
        });
        heads.flatten().min().map(|(_, endpoint)| endpoint.clone())
    }
}
