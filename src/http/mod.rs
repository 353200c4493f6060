//! Makes one request, within bounds of time and size. The only place that names reqwest.

mod failure;
mod guard;
mod resolver;
pub mod server;
mod tls;

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{self, HeaderName};
use secrecy::ExposeSecret;
use tokio::time::{Instant, timeout_at};
use url::Url;

pub use failure::Failure;

use crate::config::{Config, Endpoint};
use crate::delivery::lanes::IDLE_CONNECTION;
use crate::problem::Problem;
use crate::protocol::{Content, Reply, Request};
use resolver::Resolver;
use tls::Trust;

const USER_AGENT: &str = concat!("hookhop/", env!("CARGO_PKG_VERSION"));
const MAX_REPLY_BYTES: usize = 64 << 10;
/// Once the status is in, a body that drips is not worth the whole timeout.
const BODY_PATIENCE: Duration = Duration::from_secs(2);
const QUERY_ESCAPES: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub struct Http {
    shared: reqwest::Client,
    /// A connection is tied to its client certificate, so each has a pool of its own.
    by_certificate: HashMap<(PathBuf, PathBuf), reqwest::Client>,
    resolver: Resolver,
    behind_proxy: bool,
}

impl Http {
    pub fn new(config: &Config) -> Result<Self, Problem> {
        let trust = Trust::load(config.delivery.ca_file.as_deref())?;
        let resolver = Resolver { allowed: config.delivery.allow_networks.as_slice().into() };
        let client = |identity| {
            let builder = reqwest::Client::builder()
                .tls_backend_preconfigured(trust.client_config(identity)?)
                .user_agent(USER_AGENT)
                .redirect(reqwest::redirect::Policy::none())
                .retry(reqwest::retry::never())
                .http1_title_case_headers()
                .http1_allow_obsolete_multiline_headers_in_responses(true)
                .http1_allow_spaces_after_header_name_in_responses(true)
                .http1_ignore_invalid_headers_in_responses(true)
                .pool_idle_timeout(IDLE_CONNECTION)
                .pool_max_idle_per_host(config.delivery.max_open_per_host)
                // A connection attempt that loses the race to a pooled one goes on in the background.
                .connect_timeout(Duration::from_secs(60))
                .no_proxy();
            // Behind a proxy the client resolves only the proxy's name, which the operator chose.
            let builder = match &config.delivery.proxy {
                Some(proxy) => {
                    reqwest::Proxy::all(proxy.0.clone()).map(|proxy| builder.proxy(proxy))
                }
                None => Ok(builder.dns_resolver(resolver.clone())),
            };
            builder.and_then(reqwest::ClientBuilder::build).map_err(|error| {
                Problem::config(
                    format!("cannot set up HTTP: {}", error.without_url()),
                    "check delivery.proxy and delivery.ca_file",
                )
            })
        };
        let mut by_certificate = HashMap::new();
        for endpoint in config.endpoints.all() {
            if let Some(files) = endpoint
                .client_certificate
                .as_ref()
                .filter(|files| !by_certificate.contains_key(*files))
            {
                by_certificate
                    .insert(files.clone(), client(Some((&endpoint.name, &files.0, &files.1)))?);
            }
        }
        Ok(Self {
            shared: client(None)?,
            by_certificate,
            resolver,
            behind_proxy: config.delivery.proxy.is_some(),
        })
    }

    pub async fn send(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        request: Request,
        keep_alive: bool,
    ) -> Result<Reply, Failure> {
        let deadline = Instant::now() + endpoint.timeout;
        let exchange = async {
            if let Some(host) = url.host() {
                self.resolver
                    .check(host, self.behind_proxy)
                    .await
                    .map_err(|error| Failure::from(&error))?;
            }
            self.prepare(endpoint, url, request, keep_alive)
                .send()
                .await
                .map_err(Failure::of_request)
        };
        let response = timeout_at(deadline, exchange)
            .await
            .map_err(|_| Failure::timeout(endpoint.timeout))??;
        Ok(read(response, deadline.min(Instant::now() + BODY_PATIENCE)).await)
    }

    fn prepare(
        &self,
        endpoint: &Endpoint,
        url: &Url,
        request: Request,
        keep_alive: bool,
    ) -> reqwest::RequestBuilder {
        let client = endpoint
            .client_certificate
            .as_ref()
            .and_then(|files| self.by_certificate.get(files))
            .unwrap_or(&self.shared);
        let mut builder = match request.content {
            Content::Json(body) => {
                client.post(url.clone()).header(header::CONTENT_TYPE, "application/json").body(body)
            }
            Content::Query(pairs) => client.get(with_query(url, &pairs)),
        };
        // As bytes, since as text a value would have to be ASCII.
        for (name, value) in request.headers {
            builder = builder.header(name, value.as_bytes());
        }
        for (name, value) in &endpoint.headers {
            builder = builder.header(name, value.expose_secret().as_bytes());
        }
        if keep_alive { builder } else { builder.header(header::CONNECTION, "close") }
    }
}

/// A space goes as `%20`, which every decoder reads alike; `+` is not.
fn with_query(url: &Url, pairs: &[(&str, String)]) -> Url {
    let ours = pairs
        .iter()
        .map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, QUERY_ESCAPES)));
    let theirs = url.query().filter(|query| !query.is_empty()).map(str::to_owned);
    let mut url = url.clone();
    url.set_query(Some(&theirs.into_iter().chain(ours).collect::<Vec<_>>().join("&")));
    url
}

async fn read(mut response: reqwest::Response, deadline: Instant) -> Reply {
    let mut reply = Reply { status: response.status().as_u16(), ..Reply::default() };
    if !reply.is_success() {
        let text = |name: HeaderName| {
            response
                .headers()
                .get(name)
                .map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned())
        };
        (reply.location, reply.retry_after, reply.date) =
            (text(header::LOCATION), text(header::RETRY_AFTER), text(header::DATE));
    }
    while reply.body.len() < MAX_REPLY_BYTES && !reply.complete {
        match timeout_at(deadline, response.chunk()).await {
            Ok(Ok(Some(chunk))) => reply
                .body
                .extend_from_slice(&chunk[..chunk.len().min(MAX_REPLY_BYTES - reply.body.len())]),
            Ok(Ok(None)) => reply.complete = true,
            Ok(Err(_)) | Err(_) => break,
        }
    }
    reply
}
