//! Makes one request to an endpoint.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};

use rustls::ClientConfig;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, sleep, timeout_at};
use url::Url;

use super::connect::{self, NetworkPath, Stream};
use super::pool::{self, Pool, PoolKey};
use super::reply::{self, ConnectionAge, NoReply, Received};
use super::request;
use crate::config::Config;
use crate::delivery::FailureCause;
use crate::endpoint::Endpoint;
use crate::error::Problem;
use crate::mutex::locked;
use crate::protocol::{Reply, Request};
use crate::transport::Failure;
use crate::transport::certificate::{ClientIdentity, ListedCertificate, PemFile};
use crate::transport::resolver::Resolver;
use crate::transport::tls::Trust;

/// A close that takes longer than this to notice was no race with an idle timeout.
const STALE_WITHIN: std::time::Duration = std::time::Duration::from_secs(2);

pub struct HttpClient {
    /// The first is for endpoints with no TLS files of their own.
    tls: Vec<ClientConfig>,
    tls_of_endpoint: HashMap<Arc<str>, usize>,
    pool: Arc<Mutex<Pool>>,
    resolver: Resolver,
    proxy: Option<Url>,
    /// What `delivery.ca_file` holds.
    pub shared_certificates: Vec<ListedCertificate>,
}

/// Whether a request may go out on an idle connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Allowed,
    Never,
}

impl HttpClient {
    pub fn new(config: &Config, max_idle_connections: usize) -> Result<Self, Problem> {
        let shared_certificates = match &config.delivery.ca_file {
            Some(path) => PemFile { setting: "delivery.ca_file", path }.listed_certificates()?,
            None => Vec::new(),
        };
        let trust = Trust::system().with_shared(&shared_certificates);
        let mut tls = vec![trust.clone().client_config(None)?];
        let mut by_files = HashMap::from([((&None::<PathBuf>, &None), 0)]);
        let mut tls_of_endpoint = HashMap::new();
        for endpoint in config.endpoints.all() {
            let index = *by_files
                .entry((&endpoint.ca_file, &endpoint.client_certificate))
                .or_insert(tls.len());
            if index == tls.len() {
                tls.push(own_tls(&trust, endpoint)?);
            }
            if index > 0 {
                tls_of_endpoint.insert(endpoint.name.clone(), index);
            }
        }
        let pool = Arc::new(Mutex::new(Pool::new(max_idle_connections)));
        tokio::spawn(close_idle_connections(Arc::downgrade(&pool)));
        Ok(Self {
            tls,
            tls_of_endpoint,
            pool,
            resolver: Resolver { allowed: config.delivery.allow_networks.as_slice().into() },
            proxy: config.delivery.proxy.as_ref().map(|proxy| proxy.0.clone()),
            shared_certificates,
        })
    }

    pub async fn send(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        request: Request,
        reuse: Reuse,
    ) -> Result<Reply, Failure> {
        let started = Instant::now();
        let deadline = started + endpoint.timeout;
        let key = PoolKey {
            host: endpoint.host.clone(),
            is_tls: url.scheme() == "https",
            tls_settings: self.tls_of_endpoint.get(&endpoint.name).copied().unwrap_or(0),
        };
        let (mut stream, age) = timeout_at(deadline, self.connection(&key, url, reuse, deadline))
            .await
            .map_err(|_| Failure::timeout(endpoint.timeout))??;
        let bytes = request::encode(&request, endpoint, url, self.proxy.as_ref());
        match exchange(&mut stream, &bytes, age, deadline).await {
            Ok(Received { reply, allows_reuse }) => {
                if allows_reuse {
                    locked(&self.pool).put(key, stream, std::time::Instant::now());
                }
                Ok(reply)
            }
            Err(why) => {
                let mut failure = failure_of(why, endpoint.timeout);
                failure.is_stale_connection = failure.cause == FailureCause::Closed
                    && age == ConnectionAge::Reused
                    && started.elapsed() < STALE_WITHIN;
                Err(failure)
            }
        }
    }

    async fn connection(
        &self,
        key: &PoolKey,
        url: &Url,
        reuse: Reuse,
        deadline: Instant,
    ) -> Result<(Stream, ConnectionAge), Failure> {
        // A proxy looks the name up for each request, also on a connection that is open.
        if self.proxy.is_some() {
            self.resolver.check_all(url).await?;
        }
        if reuse == Reuse::Allowed
            && let Some(stream) = locked(&self.pool).take(key)
        {
            return Ok((stream, ConnectionAge::Reused));
        }
        let route = match &self.proxy {
            Some(proxy) => NetworkPath::Proxy(proxy),
            None => NetworkPath::Direct(self.resolver.permitted_addresses(url).await?),
        };
        let limit = deadline.duration_since(Instant::now());
        let stream =
            Box::pin(connect::open(url, route, &self.tls[key.tls_settings], limit)).await?;
        Ok((stream, ConnectionAge::New))
    }
}

fn failure_of(why: NoReply, timeout: std::time::Duration) -> Failure {
    match why {
        NoReply::Timeout => Failure::timeout(timeout),
        NoReply::Closed => Failure::new(FailureCause::Closed, "connection closed before a reply"),
        NoReply::NotHttp => Failure::new(
            FailureCause::NotHttp,
            "the reply is not usable HTTP: it has no status line",
        ),
        NoReply::Io(error) => Failure::of_chain(&error),
    }
}

fn own_tls(shared: &Trust, endpoint: &Endpoint) -> Result<ClientConfig, Problem> {
    let [ca_key, chain_key, key_key] = ["ca_file", "client_cert_file", "client_key_file"]
        .map(|key| format!("endpoints.{}.{key}", endpoint.name));
    let trust = match &endpoint.ca_file {
        Some(path) => shared.with_own(&ca_key, path)?,
        None => shared.clone(),
    };
    trust.client_config(endpoint.client_certificate.as_ref().map(|(chain, key)| ClientIdentity {
        chain: PemFile { setting: &chain_key, path: chain },
        key: PemFile { setting: &key_key, path: key },
    }))
}

/// Reads while it writes, since a receiver may answer, or close, before it has read the request.
async fn exchange(
    stream: &mut Stream,
    request: &[u8],
    age: ConnectionAge,
    deadline: Instant,
) -> Result<Received, NoReply> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut is_written = false;
    let write = async {
        is_written = writer.write_all(request).await.is_ok() && writer.flush().await.is_ok();
        std::future::pending().await
    };
    let mut received = tokio::select! {
        biased;
        never = write => never,
        received = reply::read(reader, age, deadline) => received?,
    };
    received.allows_reuse &= is_written;
    Ok(received)
}

async fn close_idle_connections(pool: Weak<Mutex<Pool>>) {
    while let Some(pool) = pool.upgrade() {
        locked(&pool).close_surplus(std::time::Instant::now());
        drop(pool);
        sleep(pool::MAX_IDLE_TIME / 4).await;
    }
}
