//! Looks names up, and hands the client only the addresses that the guard permits.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use tokio::sync::Semaphore;
use url::Host;

use super::guard;

/// `getaddrinfo` outlives any timeout, and holds a thread while it does.
static LOOKUPS: Semaphore = Semaphore::const_new(256);

#[derive(Debug, thiserror::Error)]
pub enum Unresolved {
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
    /// The client resolves nothing for an IP literal, nor for any host behind a proxy.
    pub async fn check(&self, host: Host<&str>, behind_proxy: bool) -> Result<(), Unresolved> {
        match host {
            Host::Ipv4(address) => self.permitted(vec![address.into()]).map(drop),
            Host::Ipv6(address) => self.permitted(vec![address.into()]).map(drop),
            // The proxy may pick any of the addresses, so each must pass.
            Host::Domain(name) if behind_proxy => look_up(name)
                .await?
                .into_iter()
                .try_for_each(|address| self.permitted(vec![address]).map(drop)),
            Host::Domain(_) => Ok(()),
        }
    }

    fn permitted(&self, mut addresses: Vec<IpAddr>) -> Result<Vec<IpAddr>, Unresolved> {
        let first = *addresses
            .first()
            .ok_or_else(|| Unresolved::Dns(io::Error::other("the name has no address")))?;
        addresses.retain(|address| guard::permits(*address, &self.allowed));
        if addresses.is_empty() { Err(Unresolved::Unsafe(first)) } else { Ok(addresses) }
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move {
            let addresses = resolver.permitted(look_up(name.as_str()).await?)?;
            Ok(Box::new(addresses.into_iter().map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

async fn look_up(name: &str) -> Result<Vec<IpAddr>, Unresolved> {
    // RFC 6761 reserves these for loopback, whatever a DNS server says.
    if name.trim_end_matches('.').rsplit('.').next() == Some("localhost") {
        return Ok(vec![Ipv6Addr::LOCALHOST.into(), Ipv4Addr::LOCALHOST.into()]);
    }
    let (name, slot) = (name.to_owned(), LOOKUPS.acquire().await);
    let found = tokio::task::spawn_blocking(move || {
        let _held_until_done = slot;
        Ok((name, 0).to_socket_addrs()?.map(|address| address.ip()).collect())
    });
    found.await.unwrap_or_else(|error| Err(io::Error::other(error))).map_err(Unresolved::Dns)
}
