//! Looks names up, and hands the client only the addresses that the guard permits.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, ToSocketAddrs};
use std::sync::Arc;

use ipnet::IpNet;
use tokio::sync::Semaphore;
use url::{Host, Url};

use super::guard;

/// `getaddrinfo` outlives any timeout, and holds a thread while it does.
static LOOKUPS: Semaphore = Semaphore::const_new(256);

#[derive(Debug, thiserror::Error)]
pub enum ResolveError {
    #[error(
        "{0} is not a public address; add its network to delivery.allow_networks if that is intended"
    )]
    Unsafe(IpAddr),
    #[error("DNS lookup failed: {0}")]
    Dns(io::Error),
}

#[derive(Clone)]
pub struct Resolver {
    pub allowed: Arc<[IpNet]>,
}

impl Resolver {
    /// The addresses of the URL's host that the guard permits. Never empty.
    pub async fn permitted_addresses(&self, url: &Url) -> Result<Vec<IpAddr>, ResolveError> {
        let (permitted, refused): (Vec<_>, Vec<_>) =
            addresses(url).await?.into_iter().partition(|address| self.permits(*address));
        match refused.first() {
            Some(address) if permitted.is_empty() => Err(ResolveError::Unsafe(*address)),
            _ => Ok(permitted),
        }
    }

    /// For a request through a proxy, which may pick any of the addresses.
    pub async fn check_all(&self, url: &Url) -> Result<(), ResolveError> {
        match addresses(url).await?.into_iter().find(|address| !self.permits(*address)) {
            Some(address) => Err(ResolveError::Unsafe(address)),
            None => Ok(()),
        }
    }

    fn permits(&self, address: IpAddr) -> bool {
        guard::permits(address, &self.allowed)
    }
}

async fn addresses(url: &Url) -> Result<Vec<IpAddr>, ResolveError> {
    let found = match url.host() {
        Some(Host::Ipv4(address)) => vec![address.into()],
        Some(Host::Ipv6(address)) => vec![address.into()],
        Some(Host::Domain(name)) => look_up(name).await?,
        None => Vec::new(),
    };
    if found.is_empty() {
        return Err(ResolveError::Dns(io::Error::other("the name has no address")));
    }
    Ok(found)
}

async fn look_up(name: &str) -> Result<Vec<IpAddr>, ResolveError> {
    // RFC 6761 reserves these for loopback, whatever a DNS server says.
    if name.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
        return Ok(vec![Ipv6Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()]);
    }
    let name = name.to_owned();
    let slot = LOOKUPS.acquire().await;
    let found = tokio::task::spawn_blocking(move || {
        let _held_until_done = slot;
        Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
    });
    found.await.unwrap_or_else(|error| Err(io::Error::other(error))).map_err(ResolveError::Dns)
}
