//! Finds a URL's addresses, and hands the client only those that the guard permits.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::sync::Arc;

use ipnet::IpNet;
use tokio::time::Instant;
use url::{Host, Url};

use super::guard;
use super::names::{self, Freshness, LookupError};

#[derive(Debug, thiserror::Error)]
pub enum ResolveError {
    #[error(
        "{0} is not a public address; add its network to {1}.allow_networks if that is intended"
    )]
    Unsafe(IpAddr, &'static str),
    #[error(transparent)]
    Lookup(#[from] LookupError),
}

#[derive(Clone)]
pub struct Resolver {
    pub allowed: Arc<[IpNet]>,
    /// The config's table that lists them.
    pub table: &'static str,
}

impl Resolver {
    /// The addresses of the URL's host that the guard permits. Never empty.
    pub async fn permitted_addresses(
        &self,
        url: &Url,
        deadline: Instant,
    ) -> Result<Vec<IpAddr>, ResolveError> {
        let all = addresses(url, Freshness::MayBeCached, deadline).await?;
        let (permitted, refused): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|address| self.permits(*address));
        match refused.first() {
            Some(address) if permitted.is_empty() => {
                Err(ResolveError::Unsafe(*address, self.table))
            }
            _ => Ok(permitted),
        }
    }

    /// For a request through a proxy, which looks the name up anew and may pick any address.
    pub async fn check_all(&self, url: &Url, deadline: Instant) -> Result<(), ResolveError> {
        let all = addresses(url, Freshness::Fresh, deadline).await?;
        match all.into_iter().find(|address| !self.permits(*address)) {
            Some(address) => Err(ResolveError::Unsafe(address, self.table)),
            None => Ok(()),
        }
    }

    fn permits(&self, address: IpAddr) -> bool {
        guard::permits(address, &self.allowed)
    }
}

pub fn literal_address(url: &Url) -> Option<IpAddr> {
    match url.host()? {
        Host::Ipv4(address) => Some(address.into()),
        Host::Ipv6(address) => Some(address.into()),
        // A URL that is not a web URL has its IPv4 address as a name.
        Host::Domain(name) => name.parse().ok(),
    }
}

/// Without the guard. Never empty.
pub async fn addresses(
    url: &Url,
    freshness: Freshness,
    deadline: Instant,
) -> Result<Vec<IpAddr>, LookupError> {
    if let Some(address) = literal_address(url) {
        return Ok(vec![address]);
    }
    let name = url.host_str().ok_or(LookupError::NoAddress)?;
    // RFC 6761 reserves these for loopback, whatever a DNS server says.
    match name.trim_end_matches('.').rsplit('.').next() {
        Some("localhost") => Ok(vec![Ipv6Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()]),
        _ => Ok(names::look_up(name, freshness, deadline).await?.to_vec()),
    }
}
