//! Opens a tunnel through our own proxy, and tells the proxy's faults from a receiver's.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::connect::{self, NetworkPath, Stream};
use super::head::{self, StatusLine};
use crate::delivery::FailureCause;
use crate::secret::basic_credentials;
use crate::transport::endpoint_tls::TlsSettings;
use crate::transport::names::Freshness;
use crate::transport::{Failure, resolver};

pub const LOGIN_REQUIRED: u16 = 407;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_HEAD_BYTES: usize = 8192;
const PING: &[u8] = b"OPTIONS * HTTP/1.1\r\nHost: hookhop.invalid\r\nMax-Forwards: 0\r\n\r\n";

pub struct Proxy {
    pub url: Url,
    /// For the connection to an `https://` proxy itself.
    tls: Arc<TlsSettings>,
    was_down: AtomicBool,
}

impl Proxy {
    pub fn new(url: Url, tls: Arc<TlsSettings>) -> Self {
        Self { url, tls, was_down: AtomicBool::new(false) }
    }

    /// To be called before a request. A frozen proxy would collect one from each try, and pass
    /// them all on when it wakes up.
    pub async fn check_if_it_was_down(&self) -> Result<(), Failure> {
        if self.was_down.load(Relaxed) { Box::pin(self.check()).await } else { Ok(()) }
    }

    /// To be called after a failure that may be the proxy's. Fails if it is.
    pub async fn check(&self) -> Result<(), Failure> {
        // The name cannot exist, so the answer comes from the proxy and from no receiver.
        let asking = timeout(2 * CONNECT_TIMEOUT, self.tunnel("hookhop.invalid:443"));
        let result = match asking.await.unwrap_or(Err(Failure::timeout(CONNECT_TIMEOUT))) {
            Err(failure) if failure.cause == FailureCause::Local => Err(failure),
            Err(failure) if failure.is_unanswered() => self.ping().await,
            _ => Ok(()),
        };
        self.was_down.store(result.is_err(), Relaxed);
        result
    }

    /// Asks what a proxy answers by itself, even while its resolver hangs. Any answer will do.
    async fn ping(&self) -> Result<(), Failure> {
        let mut stream = self.connect().await?;
        let asking = async {
            stream.write_all(PING).await?;
            stream.flush().await?;
            stream.read_u8().await
        };
        match timeout(CONNECT_TIMEOUT, asking).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(ours("it accepts connections, but does not answer")),
        }
    }

    async fn connect(&self) -> Result<Stream, Failure> {
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        let connecting = async {
            let addresses = resolver::addresses(&self.url, Freshness::Fresh, deadline).await?;
            connect::open(
                &self.url,
                NetworkPath::Direct(addresses),
                &self.tls.client,
                CONNECT_TIMEOUT,
            )
            .await
        };
        let connected =
            timeout_at(deadline, connecting).await.map_err(|_| ours("timeout while connecting"))?;
        connected.map_err(|failure| ours(&failure.words))
    }

    /// `target` is `host:port`. The caller bounds the time.
    pub async fn tunnel(&self, target: &str) -> Result<Stream, Failure> {
        let mut stream = self.connect().await?;
        let login = basic_credentials(&self.url)
            .map(|login| format!("Proxy-Authorization: Basic {login}\r\n"));
        let request = format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{}\r\n",
            login.unwrap_or_default()
        );
        let broken = |error: std::io::Error| Failure::of_chain(&error);
        stream.write_all(request.as_bytes()).await.map_err(broken)?;
        // A byte at a time, since what follows the head is the receiver's.
        let mut bytes = Vec::new();
        while head::length(&bytes, bytes.len().saturating_sub(1)).is_none()
            && bytes.len() < MAX_HEAD_BYTES
        {
            bytes.push(stream.read_u8().await.map_err(broken)?);
        }
        match head::status_line(&bytes) {
            StatusLine::Status(200..300) => Ok(stream),
            StatusLine::Status(LOGIN_REQUIRED) => {
                Err(ours("it wants a user and password, or does not accept ours"))
            }
            StatusLine::Status(status) => Err(Failure::new(
                FailureCause::Other,
                format!("the proxy refused the connection with {status}"),
            )),
            _ => Err(Failure::new(FailureCause::Other, "the proxy's reply is not HTTP")),
        }
    }
}

fn ours(why: &str) -> Failure {
    Failure::new(FailureCause::Local, format!("hookhop cannot use delivery.proxy: {why}"))
}
