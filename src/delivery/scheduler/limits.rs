//! The limits that lanes share, and the lines in which they wait for them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

/// Room for a vote, and little enough that every open request may have it.
pub const SMALL_REQUEST_BYTES: usize = 4096;

#[derive(Clone, Copy, Debug)]
pub struct SharedLimits {
    pub open: usize,
    pub open_per_host: usize,
    /// For the events of open requests. The last request to start may go past it. When it is used
    /// up, a *reserve* of an eighth more is left for the small requests of quick lanes.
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
    is_from_reserve: bool,
}

/// Each kind of request has its own line, so that one that has to wait is in no other kind's way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Line {
    Small = 0,
    Large = 1,
    /// Of a slow lane, whatever its size.
    Slow = 2,
}

/// Where a lane waits for a limit.
#[derive(Clone, Debug)]
pub struct PlaceInLine {
    /// `None` for the limits of the whole daemon.
    host: Option<Arc<str>>,
    line: Line,
    /// The lowest goes first.
    pub ticket: u64,
}

/// How much of one limit is in use, by pace.
#[derive(Clone, Copy, Default)]
struct Used([usize; 2]);

#[derive(Default)]
struct Pool {
    open: Used,
    lines: [BTreeMap<u64, Arc<str>>; 3],
}

pub struct Usage {
    pub limits: SharedLimits,
    everywhere: Pool,
    hosts: HashMap<Arc<str>, Pool>,
    bytes: Used,
    reserve_bytes: usize,
}

fn slow_share(limit: usize) -> usize {
    (limit * 3 / 4).max(1)
}

impl Line {
    fn of(pace: Pace, bytes: usize) -> Self {
        match pace {
            Pace::Slow => Self::Slow,
            Pace::Quick if bytes <= SMALL_REQUEST_BYTES => Self::Small,
            Pace::Quick => Self::Large,
        }
    }
}

impl Used {
    fn total(self) -> usize {
        self.0[0] + self.0[1]
    }

    fn has_room(self, limit: usize, line: Line) -> bool {
        self.total() < limit
            && (line != Line::Slow || self.0[Pace::Slow as usize] < slow_share(limit))
    }
}

impl Usage {
    pub fn new(limits: SharedLimits) -> Self {
        Self {
            limits,
            everywhere: Pool::default(),
            hosts: HashMap::new(),
            bytes: Used::default(),
            reserve_bytes: 0,
        }
    }

    pub fn open_requests(&self) -> usize {
        self.everywhere.open.total()
    }

    pub fn hosts(&self) -> Vec<Arc<str>> {
        self.hosts.keys().cloned().collect()
    }

    fn add(&mut self, share: &Share) {
        let pace = share.pace as usize;
        self.everywhere.open.0[pace] += 1;
        self.bytes.0[pace] += share.bytes;
        if share.is_from_reserve {
            self.reserve_bytes += share.bytes;
        }
        self.hosts.entry(share.host.clone()).or_default().open.0[pace] += 1;
    }

    pub fn remove(&mut self, share: &Share) {
        let pace = share.pace as usize;
        self.everywhere.open.0[pace] -= 1;
        self.bytes.0[pace] -= share.bytes;
        if share.is_from_reserve {
            self.reserve_bytes -= share.bytes;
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

    fn host_has_room(&self, host: &str, line: Line) -> bool {
        self.open_to(host).has_room(self.limits.open_per_host, line)
    }

    fn memory_has_room(&self, line: Line) -> bool {
        self.bytes.has_room(self.limits.bytes, line)
    }

    fn daemon_has_room(&self, line: Line) -> bool {
        // A few large events can fill the memory before their lanes count as slow.
        let reserve_has_room = line == Line::Small && self.reserve_bytes < self.limits.bytes / 8;
        self.everywhere.open.has_room(self.limits.open, line)
            && (self.memory_has_room(line) || reserve_has_room)
    }

    /// Takes a request's share, or else a place in line with this ticket.
    pub fn take_share(
        &mut self,
        endpoint: &Arc<str>,
        host: &Arc<str>,
        pace: Pace,
        bytes: usize,
        ticket: u64,
    ) -> Result<Share, PlaceInLine> {
        let line = Line::of(pace, bytes);
        let full_host = (!self.host_has_room(host, line)).then(|| host.clone());
        if full_host.is_some() || !self.daemon_has_room(line) {
            let place = PlaceInLine { host: full_host, line, ticket };
            self.line_of(&place).insert(ticket, endpoint.clone());
            return Err(place);
        }
        let is_from_reserve = !self.memory_has_room(line);
        let share = Share { host: host.clone(), bytes, pace, is_from_reserve };
        self.add(&share);
        Ok(share)
    }

    /// Whether only the quarter of some limit is left that slow lanes may not use.
    pub fn is_nearly_full(&self, host: &str) -> bool {
        self.open_to(host).total() >= slow_share(self.limits.open_per_host)
            || self.open_requests() >= slow_share(self.limits.open)
            || self.bytes.total() >= slow_share(self.limits.bytes)
    }

    fn line_of(&mut self, place: &PlaceInLine) -> &mut BTreeMap<u64, Arc<str>> {
        let pool = place.host.as_ref().and_then(|host| self.hosts.get_mut(host));
        &mut pool.unwrap_or(&mut self.everywhere).lines[place.line as usize]
    }

    pub fn leave_line(&mut self, place: &PlaceInLine) {
        self.line_of(place).remove(&place.ticket);
    }

    /// The lane that has waited longest for a limit that now has room: `host`'s or the daemon's.
    pub fn next_in_line(&self, host: &str) -> Option<Arc<str>> {
        let pool = self.hosts.get(host);
        let heads = [Line::Small, Line::Large, Line::Slow].into_iter().flat_map(|line| {
            let of_daemon = self.everywhere.lines[line as usize].first_key_value();
            let of_host = pool.and_then(|pool| pool.lines[line as usize].first_key_value());
            [
                of_daemon.filter(|_| self.daemon_has_room(line)),
                of_host.filter(|_| self.host_has_room(host, line)),
            ]
        });
        heads.flatten().min().map(|(_, endpoint)| endpoint.clone())
    }
}
