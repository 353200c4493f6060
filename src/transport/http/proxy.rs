//! Opens a tunnel through our own proxy, and tells the proxy's faults from a receiver's.

use std::time::Duration;

use rustls::ClientConfig;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};
use url::Url;

use super::connect::{self, NetworkPath, Stream};
use super::head::{self, StatusLine};
use crate::delivery::FailureCause;
use crate::secret::basic_credentials;
use crate::transport::names::Freshness;
use crate::transport::{Failure, resolver};

pub const LOGIN_REQUIRED: u16 = 407;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

const MAX_HEAD_BYTES: usize = 8192;

/// Asks for a tunnel to a name that cannot exist, so that no receiver has a say in the answer.
pub async fn fault(proxy: &Url, tls: &ClientConfig) -> Option<Failure> {
    let asking = timeout(2 * CONNECT_TIMEOUT, tunnel(proxy, tls, "hookhop.invalid:443"));
    asking.await.ok()?.err().filter(|failure| failure.cause == FailureCause::Local)
}

/// `target` is `host:port`. The caller bounds the time.
pub async fn tunnel(proxy: &Url, tls: &ClientConfig, target: &str) -> Result<Stream, Failure> {
    let ours = |why: &str| {
        Failure::new(FailureCause::Local, format!("hookhop cannot use delivery.proxy: {why}"))
    };
    let deadline = Instant::now() + CONNECT_TIMEOUT;
    let connecting = async {
        let addresses = resolver::addresses(proxy, Freshness::Fresh, deadline).await?;
        connect::open(proxy, NetworkPath::Direct(addresses), tls, CONNECT_TIMEOUT).await
    };
    let connected =
        timeout_at(deadline, connecting).await.map_err(|_| ours("timeout while connecting"))?;
    let mut stream = connected.map_err(|failure| ours(&failure.words))?;
    let login =
        basic_credentials(proxy).map(|login| format!("Proxy-Authorization: Basic {login}\r\n"));
    let request =
        format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n{}\r\n", login.unwrap_or_default());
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
