//! Keeps idle connections for the next request, up to a limit for all hosts together.

use std::collections::{BTreeMap, HashMap};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use tokio::io::{AsyncRead, ReadBuf};

use super::connect::Stream;
use super::origin::{CountedConnection, Origin};
use crate::endpoint::DefinedIn;

pub const MAX_IDLE_TIME: Duration = Duration::from_secs(20);

/// Requests share a connection only if all of this is equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PoolKey {
    pub host: Arc<str>,
    pub is_tls: bool,
    /// Stands for what the endpoint trusts, and the certificate that it presents.
    pub tls_settings: uuid::Uuid,
    /// Stands for the networks that it may reach.
    pub source: DefinedIn,
}

pub struct Connection {
    pub stream: Stream,
    pub counted: CountedConnection,
}

struct Idle {
    key: PoolKey,
    connection: Connection,
    since: Instant,
}

pub struct Pool {
    capacity: usize,
    /// By number, which is the order in which they became idle.
    idle: BTreeMap<u64, Idle>,
    numbers: HashMap<PoolKey, Vec<u64>>,
    next_number: u64,
    origins: HashMap<Arc<str>, Origin>,
}

impl Pool {
    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            idle: BTreeMap::new(),
            numbers: HashMap::new(),
            next_number: 0,
            origins: HashMap::new(),
        }
    }

    pub fn origin(&mut self, host: &Arc<str>) -> Origin {
        self.origins.entry(host.clone()).or_default().clone()
    }

    pub fn close_idle_to(&mut self, host: &str) {
        let of_host = self.numbers.iter().filter(|(key, _)| *key.host == *host);
        for number in of_host.flat_map(|(_, numbers)| numbers.clone()).collect::<Vec<_>>() {
            self.remove(number);
        }
    }

    /// Closes every idle connection, and from now on each one that is put back.
    pub fn stop_keeping(&mut self) {
        self.capacity = 0;
        self.close_surplus(Instant::now());
    }

    /// Drops those that the receiver has closed.
    pub fn drop_closed(&mut self, key: &PoolKey) {
        for number in self.numbers.get(key).cloned().unwrap_or_default() {
            let idle = self.idle.get_mut(&number);
            if idle.is_some_and(|idle| !is_quiet(&mut idle.connection.stream)) {
                self.remove(number);
            }
        }
    }

    pub fn forget_unused_origins(&mut self, now: Instant) {
        self.origins.retain(|_, origin| origin.is_worth_remembering(now));
    }

    /// The newest connection on which nothing has happened since its last reply.
    pub fn take(&mut self, key: &PoolKey) -> Option<Connection> {
        loop {
            let number = *self.numbers.get(key)?.last()?;
            let mut connection = self.remove(number)?;
            if is_quiet(&mut connection.stream) {
                return Some(connection);
            }
        }
    }

    pub fn put(&mut self, key: PoolKey, connection: Connection, now: Instant) {
        if !connection.counted.origin.allows_keep_alive(now) {
            return;
        }
        self.next_number += 1;
        self.numbers.entry(key.clone()).or_default().push(self.next_number);
        self.idle.insert(self.next_number, Idle { key, connection, since: now });
        self.close_surplus(now);
    }

    /// Closes those that have been idle too long, and the oldest of any that are too many.
    pub fn close_surplus(&mut self, now: Instant) {
        while let Some((&number, oldest)) = self.idle.first_key_value()
            && (self.idle.len() > self.capacity || now - oldest.since >= MAX_IDLE_TIME)
        {
            self.remove(number);
        }
    }

    fn remove(&mut self, number: u64) -> Option<Connection> {
        let Idle { key, connection, .. } = self.idle.remove(&number)?;
        let numbers = self.numbers.get_mut(&key)?;
        numbers.retain(|other| *other != number);
        if numbers.is_empty() {
            self.numbers.remove(&key);
        }
        Some(connection)
    }
}

/// False if the receiver has closed the connection, or has sent bytes that no request asked for.
fn is_quiet(stream: &mut Stream) -> bool {
    let mut context = Context::from_waker(Waker::noop());
    Pin::new(stream).poll_read(&mut context, &mut ReadBuf::new(&mut [0])).is_pending()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(host: &str) -> PoolKey {
        PoolKey {
            host: host.into(),
            is_tls: false,
            tls_settings: uuid::Uuid::nil(),
            source: DefinedIn::File,
        }
    }

    #[test]
    fn idle_connections_are_bounded_across_hosts_and_in_time() {
        let now = Instant::now();
        let mut pool = Pool::new(3);
        let mut peers = Vec::new();
        for host in ["oldest", "closed", "open", "expired"] {
            let (ours, theirs) = tokio::io::duplex(8);
            peers.push(theirs);
            let counted = Origin::default().count_connection();
            pool.put(key(host), Connection { stream: Box::new(ours), counted }, now);
        }
        peers.remove(1);
        let found = ["oldest", "closed", "open"].map(|host| pool.take(&key(host)).is_some());
        assert_eq!(found, [false, false, true]);
        pool.close_surplus(now + MAX_IDLE_TIME);
        assert!(pool.take(&key("expired")).is_none());
    }
}
