//! Makes one request to an endpoint.

use std::pin::Pin;
use std::sync::{Arc, Mutex, Weak};
use std::task::Poll;
use std::time::Duration;

use rustls::ClientConfig;
use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, sleep};
use url::Url;

use super::connect::{self, NetworkPath, Stream};
use super::pool::{self, Connection, Pool, PoolKey};
use super::proxy::{self, Proxy};
use super::reply::{self, ConnectionAge, NoReply, Received};
use super::request;
use crate::config::Config;
use crate::delivery::FailureCause;
use crate::endpoint::{DefinedIn, Endpoint};
use crate::error::Problem;
use crate::mutex::locked;
use crate::protocol::{BodyWait, Reply, Request};
use crate::transport::deadline::{Deadline, Stalls};
use crate::transport::endpoint_tls::EndpointTls;
use crate::transport::resolver::{ResolveError, Resolver, literal_address};
use crate::transport::{Failure, WriteGate, gate, names};

/// A connection that closes later than this after our request was not closed for being idle.
const STALE_WITHIN: Duration = Duration::from_secs(2);
const REQUEST_TIMEOUT: u16 = 408;

pub struct HttpClient {
    pub tls: EndpointTls,
    pub stalls: Stalls,
    pub user_agent: String,
    pool: Arc<Mutex<Pool>>,
    file_resolver: Resolver,
    api_resolver: Resolver,
    proxy: Option<Proxy>,
    proxy_resolves: bool,
}

/// Whether a request may go out on an idle connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Allowed,
    Never,
}

struct Outgoing {
    bytes: Vec<u8>,
    body_wait: BodyWait,
}

impl HttpClient {
    pub fn new(config: &Config, max_idle_connections: usize) -> Result<Self, Problem> {
        let tls = EndpointTls::new(config)?;
        let proxy = config.delivery.proxy.as_ref();
        let proxy = proxy.map(|url| Proxy::new(url.0.clone(), tls.usual.clone()));
        let pool = Arc::new(Mutex::new(Pool::new(max_idle_connections)));
        tokio::spawn(close_idle_connections(Arc::downgrade(&pool)));
        Ok(Self {
            tls,
            stalls: Stalls::watch(),
            user_agent: config.delivery.user_agent.clone(),
            pool,
            file_resolver: Resolver {
                allowed: config.delivery.allow_networks.as_slice().into(),
                table: "delivery",
            },
            api_resolver: Resolver {
                allowed: config.registry.allow_networks.as_slice().into(),
                table: "registry",
            },
            proxy,
            proxy_resolves: config.delivery.proxy_resolves,
        })
    }

    /// For a client that a new one replaces. Its idle connections could block the new one's.
    pub fn stop_keeping_connections(&self) {
        locked(&self.pool).stop_keeping();
    }

    /// A request with a gate has a connection to itself: the close of an idle one could mean either
    /// that it was not read, or that it was run.
    pub async fn send(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        request: Request,
        reuse: Reuse,
        gate: Option<WriteGate<'_>>,
    ) -> Result<Reply, Failure> {
        let proxy_url = self.proxy.as_ref().map(|it| &it.url);
        let bytes = request::encode(&request, endpoint, url, &self.user_agent, proxy_url);
        let outgoing = Outgoing { bytes, body_wait: request.body_wait };
        drop(request);
        if let Some(proxy) = &self.proxy {
            proxy.check_if_it_was_down().await?;
        }
        let deadline = self.stalls.deadline(endpoint.timeout);
        let result = self.send_bytes(endpoint, url, &outgoing, reuse, gate, &deadline).await;
        let result = result.map_err(|failure| failure.unless_stalled(&deadline));
        let may_be_the_proxy = match &result {
            Ok(reply) => reply.status == proxy::LOGIN_REQUIRED,
            Err(failure) => failure.was_connecting || failure.is_unanswered(),
        };
        if let Some(proxy) = self.proxy.as_ref().filter(|_| may_be_the_proxy) {
            let was_sent = result.as_ref().is_err_and(|failure| failure.was_sent);
            Box::pin(proxy.check()).await.map_err(|failure| Failure { was_sent, ..failure })?;
        }
        result
    }

    async fn send_bytes(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        request: &Outgoing,
        reuse: Reuse,
        gate: Option<WriteGate<'_>>,
        deadline: &Deadline,
    ) -> Result<Reply, Failure> {
        let tls = self
            .tls
            .of(endpoint)
            .map_err(|problem| Failure::new(FailureCause::Other, problem.what))?;
        let key = PoolKey {
            source: endpoint.source,
            host: endpoint.host.clone(),
            is_tls: url.scheme() == "https",
            tls_settings: tls.id,
        };
        // A proxy looks the name up for each request, also on a connection that is open.
        if self.proxy.is_some() {
            Box::pin(self.check_before_proxy(endpoint, url, deadline)).await?;
        }
        let may_share = gate.is_none();
        let idle =
            if may_share && reuse == Reuse::Allowed { locked(&self.pool).take(&key) } else { None };
        let (connection, received) = match idle {
            Some(mut connection) => {
                let received = exchange(
                    &mut connection.stream,
                    request,
                    ConnectionAge::Reused,
                    deadline,
                    endpoint.timeout,
                );
                let received = received.await;
                (connection, unless_stale(received, deadline.elapsed())?)
            }
            None => {
                let opening =
                    self.on_new_connection(endpoint, url, &tls.client, request, gate, deadline);
                let (connection, received) = Box::pin(opening).await?;
                // A first reply shows that the receiver serves several connections, if the others are open.
                if received.allows_reuse {
                    locked(&self.pool).drop_closed(&key);
                    connection.counted.had_first_reply();
                }
                (connection, received)
            }
        };
        connection.counted.replied(deadline.elapsed());
        if received.allows_reuse && may_share {
            locked(&self.pool).put(key, connection, std::time::Instant::now());
        }
        Ok(received.reply)
    }

    pub async fn open_tcp(
        &self,
        endpoint: &Endpoint,
        deadline: &Deadline,
    ) -> Result<Stream, Failure> {
        let url = Url::parse(&format!("http://{}", endpoint.host))
            .map_err(|error| Failure::of_chain(&error))?;
        let tls = &self.tls.usual.client;
        let Some(proxy) = &self.proxy else {
            let path = self.direct_path(endpoint, &url, deadline).await?;
            let opening = connect::open(&url, path, tls, deadline.ends() - Instant::now());
            let opened =
                deadline.limit(opening).await.unwrap_or(Err(Failure::timeout(endpoint.timeout)));
            return opened.inspect_err(|_| names::forget(url.host_str().unwrap_or_default()));
        };
        self.check_before_proxy(endpoint, &url, deadline).await?;
        proxy.check_if_it_was_down().await?;
        let opened = deadline
            .limit(proxy.tunnel(&endpoint.host))
            .await
            .unwrap_or(Err(Failure::timeout(endpoint.timeout)));
        if opened.as_ref().is_err_and(Failure::is_unanswered) {
            proxy.check().await?;
        }
        opened
    }

    fn resolver(&self, endpoint: &Endpoint) -> &Resolver {
        match endpoint.source {
            DefinedIn::File => &self.file_resolver,
            DefinedIn::Api => &self.api_resolver,
        }
    }

    async fn direct_path(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        deadline: &Deadline,
    ) -> Result<NetworkPath<'static>, Failure> {
        let lookup = self.resolver(endpoint).permitted_addresses(url, deadline.ends());
        Ok(NetworkPath::Direct(lookup.await?))
    }

    async fn check_before_proxy(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        deadline: &Deadline,
    ) -> Result<(), Failure> {
        if self.proxy_resolves && literal_address(url).is_none() {
            return Ok(());
        }
        let lookup = self.resolver(endpoint).check_all(url, deadline.ends());
        lookup.await.map_err(before_proxy)
    }

    async fn on_new_connection(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        tls: &ClientConfig,
        request: &Outgoing,
        gate: Option<WriteGate<'_>>,
        deadline: &Deadline,
    ) -> Result<(Connection, Received), Failure> {
        let timeout = endpoint.timeout;
        let path = match &self.proxy {
            Some(proxy) => NetworkPath::Proxy(&proxy.url),
            None => self.direct_path(endpoint, url, deadline).await?,
        };
        let counted = locked(&self.pool).origin(&endpoint.host).count_connection();
        let first_request = async {
            let limit = deadline.ends() - Instant::now();
            let opening = connect::open(url, path, tls, limit);
            let opened = deadline.limit(opening).await.unwrap_or(Err(Failure::timeout(timeout)));
            let mut stream = opened.map_err(|failure| {
                names::forget(url.host_str().unwrap_or_default());
                Failure { was_connecting: true, ..failure }
            })?;
            gate::pass(gate, deadline).await?;
            let received =
                exchange(&mut stream, request, ConnectionAge::New, deadline, timeout).await?;
            Ok::<_, Failure>((stream, received))
        };
        let make_way = async {
            sleep(counted.first_reply_limit(timeout)).await;
            if counted.first_reply_is_late(std::time::Instant::now()) {
                locked(&self.pool).close_idle_to(&endpoint.host);
            }
            std::future::pending().await
        };
        let (stream, received) = tokio::select! {
            biased;
            done = first_request => done?,
            never = make_way => never,
        };
        Ok((Connection { stream, counted }, received))
    }
}

fn before_proxy(error: ResolveError) -> Failure {
    let mut failure = Failure::from(error);
    if failure.cause != FailureCause::UnsafeAddress {
        failure.words += "; if only the proxy can resolve it, set delivery.proxy_resolves = true";
    }
    failure
}

/// For a connection that was kept open. A receiver ends an idle one by closing it, or with a 408.
fn unless_stale(result: Result<Received, Failure>, took: Duration) -> Result<Received, Failure> {
    let failure = match result {
        _ if took >= STALE_WITHIN => return result,
        Ok(received) if received.reply.status == REQUEST_TIMEOUT => {
            Failure::new(FailureCause::Closed, "the idle connection was ended with a 408")
        }
        Err(failure) if failure.cause == FailureCause::Closed => failure,
        _ => return result,
    };
    Err(Failure { is_stale_connection: true, ..failure })
}

fn failure_of(why: NoReply, timeout: Duration) -> Failure {
    match why {
        NoReply::Timeout => Failure::timeout(timeout),
        NoReply::Closed => Failure::new(FailureCause::Closed, "connection closed before a reply"),
        NoReply::NotHttp => Failure::new(
            FailureCause::NotHttp,
            "the reply is not usable HTTP: it has no status line",
        ),
        NoReply::Tls => {
            Failure::new(FailureCause::PortIsTls, "the port speaks TLS, and not plain HTTP")
        }
        NoReply::Io(error) => Failure::of_chain(&error),
    }
}

/// Reads while it writes, since a receiver may answer, or close, before it has read the request.
async fn exchange(
    stream: &mut Stream,
    request: &Outgoing,
    age: ConnectionAge,
    deadline: &Deadline,
    timeout: Duration,
) -> Result<Received, Failure> {
    let (reader, mut writer) = tokio::io::split(stream);
    let mut is_written = false;
    let write = async {
        is_written = writer.write_all(&request.bytes).await.is_ok() && writer.flush().await.is_ok();
        // TLS holds its refusal to renegotiate back until a flush, and the server waits for it.
        std::future::poll_fn(|context| {
            let _ = Pin::new(&mut writer).poll_flush(context);
            Poll::Pending
        })
        .await
    };
    let received = tokio::select! {
        biased;
        received = reply::read(reader, age, request.body_wait, deadline) => received,
        never = write => never,
    };
    let mut received =
        received.map_err(|why| Failure { was_sent: is_written, ..failure_of(why, timeout) })?;
    received.allows_reuse &= is_written;
    Ok(received)
}

async fn close_idle_connections(pool: Weak<Mutex<Pool>>) {
    while let Some(pool) = pool.upgrade() {
        let now = std::time::Instant::now();
        locked(&pool).close_surplus(now);
        locked(&pool).forget_unused_origins(now);
        drop(pool);
        sleep(pool::MAX_IDLE_TIME / 4).await;
    }
}
