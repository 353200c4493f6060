//! Asks our own proxy whether it works, after a request through it has failed.

use std::time::Duration;

use rustls::ClientConfig;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, timeout_at};
use url::Url;

use super::connect::{self, NetworkPath};
use super::reply::{self, ConnectionAge};
use crate::delivery::FailureCause;
use crate::secret::basic_credentials;
use crate::transport::names::Freshness;
use crate::transport::{Failure, resolver};

pub const LOGIN_REQUIRED: u16 = 407;
const CHECK_TIMEOUT: Duration = Duration::from_secs(2);

/// Asks for a tunnel to a name that cannot exist, so that no receiver has a say in the answer.
pub async fn fault(proxy: &Url, tls: &ClientConfig) -> Option<Failure> {
    let ours = |why: &str| {
        Some(Failure::new(FailureCause::Local, format!("hookhop cannot use delivery.proxy: {why}")))
    };
    let deadline = Instant::now() + CHECK_TIMEOUT;
    let connecting = async {
        let addresses = resolver::addresses(proxy, Freshness::Fresh, deadline).await?;
        connect::open(proxy, NetworkPath::Direct(addresses), tls, CHECK_TIMEOUT).await
    };
    let mut stream = match timeout_at(deadline, connecting).await {
        Ok(Ok(stream)) => stream,
        Ok(Err(failure)) => return ours(&failure.words),
        Err(_) => return ours("timeout while connecting"),
    };
    let login =
        basic_credentials(proxy).map(|login| format!("Proxy-Authorization: Basic {login}\r\n"));
    let request = format!(
        "CONNECT hookhop.invalid:443 HTTP/1.1\r\nHost: hookhop.invalid:443\r\n{}\r\n",
        login.unwrap_or_default()
    );
    timeout_at(deadline, stream.write_all(request.as_bytes())).await.ok()?.ok()?;
    match reply::read(stream, ConnectionAge::New, deadline).await.ok()?.reply.status {
        LOGIN_REQUIRED => ours("it wants a user and password, or does not accept ours"),
        _ => None,
    }
}
