//! Finds the one host of `cluster.url` that takes writes.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_postgres::Client;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::error::{failed, silent};
use crate::cluster::error::{Error, Result};
use crate::config::Config;
use crate::error::Problem;
use crate::secret::SecretUrl;
use crate::transport::tls::Trust;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const SILENCE_LIMIT: Duration = Duration::from_secs(8);
const DEFAULT_PORT: u16 = 5432;

#[derive(Clone)]
pub struct PostgresHosts {
    hosts: Arc<[tokio_postgres::Config]>,
    tls: MakeRustlsConnect,
    pub(super) prefix: String,
}

pub struct Connected {
    pub client: Client,
    /// `host:port`, with no credentials.
    pub address: String,
    task: JoinHandle<std::result::Result<(), tokio_postgres::Error>>,
}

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
        for url in settings.hosts.as_ref().map_err(Clone::clone)? {
            let mut host = parse(url)?;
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
            Some(path) => Trust::system().with_own("cluster.ca_file", path)?,
            None if hosts.iter().any(|it| it.get_ssl_mode() == SslMode::Require) => Trust::system(),
            None => Trust::any_certificate(),
        };
        let tls = MakeRustlsConnect::new(trust.client_config(None)?);
        Ok(Self { hosts: hosts.into(), tls, prefix })
    }

    /// Tries all at once, so that a host that hangs does not hide the others.
    pub(super) async fn connect(&self) -> Result<Connected> {
        let mut tries: FuturesUnordered<_> =
            self.hosts.iter().map(|it| self.connect_to(it)).collect();
        let mut failures = Vec::new();
        while let Some(tried) = tries.next().await {
            match tried {
                Ok(connected) => return Ok(connected),
                Err(failure) => failures.push(failure),
            }
        }
        let most_telling = failures.into_iter().max_by_key(|failure| failure.is_refusal);
        Err(most_telling.map_or_else(|| silent("connect to PostgreSQL"), |failure| failure.error))
    }

    async fn connect_to(
        &self,
        host: &tokio_postgres::Config,
    ) -> std::result::Result<Connected, Failure> {
        let port = host.get_ports().first().unwrap_or(&DEFAULT_PORT);
        let address = match host.get_hosts().first() {
            Some(Host::Tcp(name)) => format!("{name}:{port}"),
            Some(Host::Unix(folder)) => folder.display().to_string(),
            None => "its address".into(),
        };
        let action = format!("connect to PostgreSQL at {address}");
        let connecting = timeout(CONNECT_TIMEOUT, host.connect(self.tls.clone())).await;
        let connecting =
            connecting.map_err(|_| Failure { error: silent(&action), is_refusal: false })?;
        let (client, connection) = connecting.map_err(|error| Failure {
            is_refusal: error.code().is_some(),
            error: failed(&action, &error),
        })?;
        Ok(Connected { client, address, task: tokio::spawn(connection) })
    }
}

fn parse(url: &SecretUrl) -> std::result::Result<tokio_postgres::Config, Problem> {
    // We check the certificate and its name whenever TLS is required, which is all that these ask.
    let text = (url.0.as_str())
        .replace("sslmode=verify-full", "sslmode=require")
        .replace("sslmode=verify-ca", "sslmode=require");
    text.parse().map_err(|error: tokio_postgres::Error| {
        let why = std::error::Error::source(&error).map(ToString::to_string).unwrap_or_default();
        Problem::config(
            format!("`cluster.url` cannot be used: {why}"),
            "sslmode may be disable, prefer, require or verify-full, and a CA goes in cluster.ca_file",
        )
    })
}
