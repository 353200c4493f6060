//! Finds the one host of `cluster.url` that takes writes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::lookup_host;
use tokio::sync::OnceCell;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::Client;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::error::{failed, silent};
use super::url;
use crate::cluster::error::{Error, Result};
use crate::config::Config;
use crate::error::Problem;
use crate::transport::tls::Trust;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SILENCE_LIMIT: Duration = Duration::from_secs(8);
/// How long one address of a name may be silent before the next is tried beside it.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_millis(250);
const DEFAULT_PORT: u16 = 5432;

#[derive(Clone)]
pub struct PostgresHosts {
    hosts: Arc<[tokio_postgres::Config]>,
    tls: MakeRustlsConnect,
    pub(super) prefix: String,
    /// Set once the check has passed.
    pub(super) pooler_check: Arc<OnceCell<()>>,
}

pub struct Connected {
    pub client: Client,
    /// `host:port`, with no credentials.
    pub address: String,
    task: JoinHandle<std::result::Result<(), tokio_postgres::Error>>,
}

type Tried = std::result::Result<Connected, Failure>;

struct Failure {
    error: Error,
    /// The server has said no, which tells more than a host that is down or is a replica.
    is_refusal: bool,
}

impl Drop for Connected {
    /// The task would otherwise wait for the answer to a call that was given up.
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl PostgresHosts {
    pub fn new(config: &Config) -> std::result::Result<Self, Problem> {
        let no_table = || Problem::config("the config has no [cluster]", "add that table");
        let settings = config.cluster.as_ref().ok_or_else(no_table)?;
        let prefix = config.broker.prefix.clone();
        let mut hosts = Vec::new();
        let urls = settings.hosts.as_ref().map_err(Clone::clone)?;
        for url in urls {
            let mut host = url::parse(url)?;
            if settings.ca_file.is_some() && host.get_ssl_mode() == SslMode::Prefer {
                host.ssl_mode(SslMode::Require);
            }
            if host.get_application_name().is_none() {
                host.application_name(format!("hookhop {prefix} {}", settings.name));
            }
            host.target_session_attrs(TargetSessionAttrs::ReadWrite);
            // A call that may take long must still notice that the network is gone.
            host.keepalives_idle(SILENCE_LIMIT / 2).keepalives_interval(Duration::from_secs(1));
            host.tcp_user_timeout(SILENCE_LIMIT);
            hosts.push(host);
        }
        let trust = match &settings.ca_file {
            Some(path) if urls.iter().all(url::checks_only_the_ca) => {
                Trust::system().with_own("cluster.ca_file", path)?.own_for_any_name()
            }
            Some(path) => Trust::system().with_own("cluster.ca_file", path)?,
            None if hosts.iter().any(|it| it.get_ssl_mode() == SslMode::Require) => Trust::system(),
            None => Trust::any_certificate(),
        };
        let tls = MakeRustlsConnect::new(trust.client_config(None)?);
        Ok(Self { hosts: hosts.into(), tls, prefix, pooler_check: Arc::default() })
    }

    /// Tries all at once, so that a host that hangs does not hide the others.
    pub(super) async fn connect(&self) -> Result<Connected> {
        first_success(self.hosts.iter().map(|it| self.connect_to(it)), Duration::ZERO)
            .await
            .map_err(|it| it.error)
    }

    async fn connect_to(&self, host: &tokio_postgres::Config) -> Tried {
        let port = host.get_ports().first().unwrap_or(&DEFAULT_PORT);
        let address = match host.get_hosts().first() {
            Some(Host::Tcp(name)) => format!("{name}:{port}"),
            Some(Host::Unix(folder)) => folder.display().to_string(),
            None => "its address".into(),
        };
        let action = format!("connect to PostgreSQL at {address}");
        let try_address = async |one: tokio_postgres::Config| {
            let (client, connection) = one.connect(self.tls.clone()).await.map_err(|error| {
                Failure { is_refusal: error.code().is_some(), error: failed(&action, &error) }
            })?;
            Ok(Connected { client, address: address.clone(), task: tokio::spawn(connection) })
        };
        let connecting = async {
            first_success(
                for_each_address(host).await.into_iter().map(&try_address),
                NEXT_ADDRESS_AFTER,
            )
            .await
        };
        let too_late = |_| Failure { error: silent(&action), is_refusal: false };
        timeout(CONNECT_TIMEOUT, connecting).await.map_err(too_late)?
    }
}

/// The crate would wait for the first address of a name before it tries the second.
async fn for_each_address(host: &tokio_postgres::Config) -> Vec<tokio_postgres::Config> {
    if let ([Host::Tcp(name)], []) = (host.get_hosts(), host.get_hostaddrs())
        && let Ok(addresses) = lookup_host((name.as_str(), 0)).await
    {
        return addresses.map(|address| host.clone().hostaddr(address.ip()).clone()).collect();
    }
    // The crate also words a look-up that fails.
    vec![host.clone()]
}

/// Each try starts when the one before it has failed, or has had `head_start`.
async fn first_success(
    tries: impl Iterator<Item = impl Future<Output = Tried>>,
    head_start: Duration,
) -> Tried {
    let mut waiting = tries.peekable();
    let mut started = FuturesUnordered::new();
    let mut most_telling = Failure { error: silent("connect to PostgreSQL"), is_refusal: false };
    loop {
        started.extend(waiting.next());
        let limit = if waiting.peek().is_some() { head_start } else { Duration::MAX };
        match timeout(limit, started.next()).await {
            Ok(Some(Ok(connected))) => return Ok(connected),
            Ok(Some(Err(failure))) if !most_telling.is_refusal => most_telling = failure,
            Ok(None) => return Err(most_telling),
            _ => {}
        }
    }
}
