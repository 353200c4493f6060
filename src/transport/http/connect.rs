//! Opens a connection to a receiver.
//!
//! reqwest races the addresses, tunnels through the proxy and does the TLS handshake. Then we take
//! its socket and speak HTTP ourselves. Its parser fails a whole reply whose length headers are
//! wrong, so a script that had answered 200 would get the vote again. Nor does it say whether a
//! connection was reused, which decides whether a close uses an attempt. It has no API for this,
//! so `Handover` catches the socket on its way out of the connector.

use std::net::{IpAddr, SocketAddr};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tower_service::Service;
use url::Url;

use crate::delivery::FailureCause;
use crate::transport::tls::SAW_CERTIFICATE;
use crate::transport::{Failure, own_fault};

pub trait Socket: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Socket for T {}

pub type Stream = Box<dyn Socket>;

pub enum NetworkPath<'a> {
    /// To one of these addresses, which the guard has passed.
    Direct(Vec<IpAddr>),
    Proxy(&'a Url),
}

/// `limit` is divided among the addresses, so that a silent one leaves time for the next.
pub async fn open(
    url: &Url,
    path: NetworkPath<'_>,
    tls: &ClientConfig,
    limit: Duration,
) -> Result<Stream, Failure> {
    if let Some(name) = url.domain().filter(|_| url.scheme() == "https")
        && ServerName::try_from(name).is_err()
    {
        return Err(Failure::new(FailureCause::TlsName, "TLS cannot carry this host name"));
    }
    let (handover, mut opened) = mpsc::channel(1);
    let layer =
        tower_layer::layer_fn(move |connector| Handover { connector, to: handover.clone() });
    let builder = reqwest::Client::builder()
        .tls_backend_preconfigured(tls.clone())
        .user_agent(crate::config::USER_AGENT)
        .connect_timeout(limit)
        .no_proxy()
        .connector_layer(layer);
    let (builder, addresses) = match path {
        NetworkPath::Direct(addresses) => {
            let addresses = own_fault::worth_trying(addresses);
            (builder.dns_resolver(Checked(addresses.clone())), addresses)
        }
        NetworkPath::Proxy(proxy) => {
            (builder.proxy(reqwest::Proxy::all(proxy.clone())?), Vec::new())
        }
    };
    let connecting = builder.build()?.get(url.clone()).send();
    let outcome = async {
        tokio::select! {
            Some(stream) = opened.recv() => Ok(stream),
            Err(error) = connecting => Err(Failure::of_connecting(error, &addresses)),
        }
    };
    match SAW_CERTIFICATE.scope(false.into(), outcome).await {
        Err(failure) if failure.cause == FailureCause::Closed && url.scheme() == "https" => {
            Err(Failure::new(
                FailureCause::Tls,
                "the server closed the connection during the TLS handshake",
            ))
        }
        outcome => outcome,
    }
}

/// Answers for any name, so that nothing is looked up a second time.
struct Checked(Vec<IpAddr>);

impl Resolve for Checked {
    fn resolve(&self, _: Name) -> Resolving {
        let addresses = self.0.clone().into_iter().map(|address| SocketAddr::new(address, 0));
        Box::pin(async { Ok(Box::new(addresses) as Addrs) })
    }
}

/// Sends the new connection to [`open`], and never gives it to reqwest, which so sends nothing.
#[derive(Clone)]
struct Handover<S> {
    connector: S,
    to: mpsc::Sender<Stream>,
}

impl<S, Target> Service<Target> for Handover<S>
where
    S: Service<Target, Future: Send + 'static, Error: Send>,
    S::Response: hyper::rt::Read + hyper::rt::Write + Send + Unpin + 'static,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<S::Response, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.connector.poll_ready(context)
    }

    fn call(&mut self, target: Target) -> Self::Future {
        let connecting = self.connector.call(target);
        let to = self.to.clone();
        Box::pin(async move {
            let connection = connecting.await?;
            let _ = to.try_send(Box::new(TokioIo::new(connection)));
            std::future::pending().await
        })
    }
}
