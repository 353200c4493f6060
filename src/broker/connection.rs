//! Connecting to one of the nodes, and the calls that need no consumer or confirm.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use futures_util::StreamExt;

use lapin::options::QueueDeclareOptions;
use lapin::types::FieldTable;
use lapin::uri::{AMQPScheme, AMQPUri};
use lapin::{Channel, ConnectionProperties, Event};
use tokio::sync::{Mutex, watch};
use tokio::time::timeout;

use super::timeout::with_call_timeout;
use super::{Error, OwnQueue, QueueLayout, Result, socket};
use crate::config;
use crate::error::Problem;
use crate::transport::certificate::{ClientIdentity, PemFile};
use crate::transport::tls::Trust;

const HEARTBEAT_SECONDS: u16 = 10;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct BrokerNodes {
    uris: Arc<[AMQPUri]>,
    /// The one that answered last is tried first.
    preferred: Arc<AtomicUsize>,
    tls: Option<Arc<rustls::ClientConfig>>,
    prefix: String,
}

pub struct Connection {
    inner: lapin::Connection,
    failure: watch::Receiver<Option<Error>>,
    spare_channel: Mutex<Option<Channel>>,
    /// `host:port`, with no credentials.
    pub node: String,
    pub vhost: String,
}

impl BrokerNodes {
    pub fn new(broker: &config::BrokerSettings) -> std::result::Result<Self, Problem> {
        let parse = |url: &crate::secret::SecretUrl| {
            let mut uri: AMQPUri = url.0.as_str().parse().map_err(|why| {
                Problem::config(
                    format!("`broker.url` {url} cannot be used: {why}"),
                    "check the part after the host",
                )
            })?;
            // `amqp://host/` names the empty vhost, which RabbitMQ does not have.
            if uri.vhost.is_empty() {
                uri.vhost = "/".into();
            }
            if broker.client_certificate.is_some() && url.0.username().is_empty() {
                uri.query.auth_mechanism = uri.query.auth_mechanism.or("external".parse().ok());
            }
            uri.query.heartbeat =
                uri.query.heartbeat.filter(|seconds| *seconds > 0).or(Some(HEARTBEAT_SECONDS));
            Ok(uri)
        };
        let uris: Arc<[AMQPUri]> =
            broker.nodes.clone()?.iter().map(parse).collect::<std::result::Result<_, Problem>>()?;
        let trust = match &broker.ca_file {
            Some(path) => Some(Trust::system().with_own("broker.ca_file", path)?),
            None if uris.iter().any(|uri| uri.scheme == AMQPScheme::AMQPS) => Some(Trust::system()),
            None => None,
        };
        let identity = broker.client_certificate.as_ref().map(|(chain, key)| ClientIdentity {
            chain: PemFile { setting: "broker.client_cert_file", path: chain },
            key: PemFile { setting: "broker.client_key_file", path: key },
        });
        let tls = trust.map(|trust| trust.client_config(identity)).transpose()?.map(Arc::new);
        Ok(Self { uris, preferred: Arc::default(), tls, prefix: broker.prefix.clone() })
    }

    fn heartbeats(&self) -> impl Iterator<Item = Duration> {
        let seconds = self.uris.iter().map(|uri| uri.query.heartbeat.unwrap_or(HEARTBEAT_SECONDS));
        seconds.map(|seconds| Duration::from_secs(seconds.into()))
    }

    /// How long the broker may take to notice that a connection is dead: three heartbeats.
    pub fn dead_connection_timeout(&self) -> Duration {
        self.heartbeats().max().unwrap_or_default() * 3 + Duration::from_secs(3)
    }

    /// The broker never closes a connection that has been silent for less than this.
    pub fn safe_silence(&self) -> Duration {
        self.heartbeats().min().unwrap_or_default() * 2
    }

    /// Tries each node once. `role` labels the connection in the broker's listings.
    pub async fn connect(&self, role: &str) -> std::result::Result<Connection, Problem> {
        let first = self.preferred.load(Relaxed);
        let mut problem = Error::Silent.problem("connect");
        for index in (first..self.uris.len()).chain(0..first) {
            let uri = &self.uris[index];
            match self.connect_to(uri, role).await {
                Ok(connection) => {
                    self.preferred.store(index, Relaxed);
                    return Ok(connection);
                }
                Err(error) => {
                    problem = error.problem(&format!("connect to the broker at {}", address(uri)))
                }
            }
        }
        Err(problem)
    }

    async fn connect_to(&self, uri: &AMQPUri, role: &str) -> Result<Connection> {
        let name = format!("hookhop {} {role}", self.prefix);
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        let connecting = socket::connect(uri, self.tls.as_ref(), properties);
        let inner = timeout(CONNECT_TIMEOUT, connecting).await.map_err(|_| Error::Silent)??;
        let (report, failure) = watch::channel(None);
        tokio::spawn(watch_for_failure(
            Box::pin(inner.events_listener()),
            inner.status().clone(),
            report,
        ));
        Ok(Connection {
            inner,
            failure,
            spare_channel: Mutex::default(),
            node: address(uri),
            vhost: uri.vhost.clone(),
        })
    }
}

fn address(uri: &AMQPUri) -> String {
    format!("{}:{}", uri.authority.host, uri.authority.port)
}

/// lapin reports a channel's errors on the same stream, so the connection's state decides.
async fn watch_for_failure(
    mut events: impl futures_util::Stream<Item = Event> + Unpin,
    status: lapin::ConnectionStatus,
    report: watch::Sender<Option<Error>>,
) {
    let mut cause = Error::Lost("the connection is closed".into());
    while status.connected() && !report.is_closed() {
        match timeout(Duration::from_secs(1), events.next()).await {
            Ok(Some(Event::Error(error))) if !error.is_amqp_soft_error() => {
                cause = error.into();
                break;
            }
            Ok(None) => break,
            _ => {}
        }
    }
    report.send_replace(Some(cause));
}

impl Connection {
    pub fn is_open(&self) -> bool {
        self.inner.status().connected() && self.failure.borrow().is_none()
    }

    pub(super) fn is_blocked(&self) -> bool {
        self.inner.status().blocked()
    }

    /// Resolves when the connection is no more.
    pub async fn lost(&self) -> Error {
        let failure = self
            .failure
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|failure| failure.clone());
        failure.unwrap_or(Error::Silent)
    }

    pub async fn close(&self) {
        let _ = timeout(Duration::from_secs(2), self.inner.close(200, "OK".into())).await;
    }

    pub(super) async fn channel(&self) -> Result<Channel> {
        // lapin remembers the refusal that closed a channel, and fails with it when the channel's
        // number comes round again. Such numbers are passed over, until none is left.
        let open = async {
            let mut opened = self.inner.create_channel().await;
            for _ in 0..u16::MAX {
                if !opened.as_ref().is_err_and(lapin::Error::is_amqp_soft_error) {
                    break;
                }
                opened = self.inner.create_channel().await;
            }
            opened
        };
        let opened = with_call_timeout(open).await;
        if opened.is_err() {
            self.close().await;
        }
        opened
    }

    /// Makes one request on a channel that nothing else is using, because a refusal closes it.
    pub(super) async fn call<T, F: Future<Output = lapin::Result<T>>>(
        &self,
        request: impl FnOnce(Channel) -> F,
    ) -> Result<T> {
        let mut spare = self.spare_channel.lock().await;
        let channel = match spare.take() {
            Some(channel) => channel,
            None => self.channel().await?,
        };
        let reply = with_call_timeout(request(channel.clone())).await?;
        *spare = Some(channel);
        Ok(reply)
    }

    pub(super) async fn declare(
        &self,
        name: &str,
        options: QueueDeclareOptions,
        arguments: FieldTable,
    ) -> Result<u32> {
        let declare = |channel: Channel| async move {
            channel.queue_declare(name.into(), options, arguments).await
        };
        Ok(self.call(declare).await?.message_count())
    }

    /// Messages that wait in a queue, without those that a consumer holds.
    pub async fn depth(&self, queue: &str) -> Result<u32> {
        let options = QueueDeclareOptions { passive: true, ..Default::default() };
        self.declare(queue, options, FieldTable::default()).await
    }

    pub async fn declare_own(&self, layout: &QueueLayout, queue: OwnQueue) -> Result<()> {
        self.declare(&layout.name(queue), QueueDeclareOptions::durable(), layout.arguments(queue))
            .await
            .map(drop)
    }

    pub async fn declare_all(&self, layout: &QueueLayout) -> std::result::Result<(), Problem> {
        for queue in layout.queues() {
            let declared = self.declare_own(layout, queue).await;
            declared.map_err(|error| {
                error.own_queue_problem(&format!("declare queue {:?}", layout.name(queue)))
            })?;
        }
        Ok(())
    }
}
