//! One `[endpoints.NAME]` table.

use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};
use url::Url;

use super::Secrets;
use super::section::Section;
use super::tables::{NAME_RULE, is_name, label};
use super::url::web_url;
use crate::delivery::lanes::LaneLimits;
use crate::delivery::{Admission, Reason, Schedule};
use crate::event::{Event, normal_id};
use crate::problem::{Problem, nearest};
use crate::protocol::{self, EventKinds, Protocol, SecretUse};
use crate::secret::{Masker, SecretUrl, basic_credentials, is_token};
use crate::time::parse_span;

const MAX_GAP: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_GAPS: usize = 100;
const MAX_HEADER_BYTES: usize = 8192;
/// Set by hookhop for every contract, or able to change how the request is framed.
const RESERVED_HEADERS: &[&str] = &[
    "host",
    "user-agent",
    "content-type",
    "content-length",
    "content-encoding",
    "transfer-encoding",
    "connection",
    "upgrade",
    "expect",
    "te",
    "trailer",
];

#[derive(Debug)]
pub struct Endpoint {
    pub name: Arc<str>,
    pub protocol: &'static Protocol,
    pub server_id: Option<String>,
    pub url: Option<SecretUrl>,
    /// `host:port`, which endpoints may share.
    pub host: Arc<str>,
    pub secret: Option<SecretString>,
    pub previous_secret: Option<SecretString>,
    pub key_id: Option<String>,
    pub webhook_id: Option<String>,
    /// Why its URL or secret cannot be used.
    pub flaw: Option<String>,
    pub verified: bool,
    pub events: Vec<String>,
    pub schedule: Schedule,
    pub timeout: Duration,
    pub limits: LaneLimits,
    /// As it was written; `limits` has its meaning.
    pub rate_limit: Option<String>,
    pub honor_retry_after: bool,
    pub pause_after_failures: Option<u32>,
    pub headers: Vec<(String, SecretString)>,
    /// Trusted for this endpoint alone.
    pub ca_file: Option<PathBuf>,
    /// PEM files: the certificate chain and its key.
    pub client_certificate: Option<(PathBuf, PathBuf)>,
    masker: OnceLock<Masker>,
}

impl Endpoint {
    pub(super) const KEYS: &[&str] = &[
        "protocol",
        "server_id",
        "url",
        "secret",
        "secret_file",
        "secret_env",
        "previous_secret",
        "previous_secret_file",
        "previous_secret_env",
        "key_id",
        "webhook_id",
        "verified",
        "events",
        "schedule",
        "timeout",
        "concurrency",
        "rate_limit",
        "honor_retry_after",
        "pause_after_failures",
        "headers",
        "ca_file",
        "client_cert_file",
        "client_key_file",
    ];

    pub(super) fn read_all(
        root: &Section<'_>,
        secrets: Secrets,
        warnings: &mut Vec<String>,
    ) -> Result<Vec<Self>, Problem> {
        let all = root.table("endpoints")?;
        let read = |name| {
            if !is_name(name) {
                return Err(all.bad(
                    name,
                    "is not a usable endpoint name",
                    format!("use {NAME_RULE}"),
                ));
            }
            let endpoint = Self::read(name, &all.table(name)?.expecting(Self::KEYS)?, secrets)?;
            warnings.extend(endpoint.warning());
            Ok(endpoint)
        };
        all.keys().map(read).collect()
    }

    fn read(name: &str, table: &Section<'_>, secrets: Secrets) -> Result<Self, Problem> {
        let protocol = read_protocol(table)?;
        let server_id = match protocol.carries {
            EventKinds::Anything => table.text("server_id")?,
            _ => Some(table.required("server_id", "5d41a7c2-90be-4f63-8a17-c3e2f6b04d98")?),
        };
        let url = table.text("url")?.ok_or("is missing").and_then(|text| web_url(&text));
        let secret = table.secret("secret", secrets)?;
        let previous_secret = table.secret("previous_secret", secrets)?;
        let secret_flaw = match secrets {
            Secrets::Skip if secret.is_some() => None,
            _ => protocol.secret.flaw(secret.as_ref().map(ExposeSecret::expose_secret)),
        };
        let flaw =
            url.as_ref().err().map(|why| format!("its url {why}")).or(secret_flaw.map(Into::into));
        let url = url.ok();
        let timeout =
            |text: &str| parse_span(text).filter(|span| !span.is_zero() && *span <= MAX_TIMEOUT);
        Ok(Self {
            name: name.into(),
            protocol,
            server_id: server_id.map(normal_id),
            host: url.as_ref().map(|url| host_and_port(&url.0)).unwrap_or_default().into(),
            secret,
            previous_secret,
            key_id: table
                .parsed("key_id", NAME_RULE, |text| is_name(text).then(|| text.to_owned()))?,
            webhook_id: table.parsed("webhook_id", "a number or a name", label)?,
            flaw,
            verified: table.flag("verified")?.unwrap_or(true),
            events: table
                .parsed_list("events", "exact names, \"wallet.*\" or \"*\"", event_pattern)?
                .unwrap_or_else(|| vec!["*".into()]),
            schedule: read_schedule(table, protocol)?,
            timeout: table
                .parsed("timeout", "a span from \"1ms\" to \"60s\"", timeout)?
                .unwrap_or(protocol.timeout),
            limits: LaneLimits {
                concurrency: table.number("concurrency", 1..=2000)?.unwrap_or(16) as usize,
                spacing: table.parsed(
                    "rate_limit",
                    "a rate such as \"50/s\", \"600/m\" or \"5/10s\"",
                    spacing,
                )?,
            },
            rate_limit: table.text("rate_limit")?,
            honor_retry_after: table
                .flag("honor_retry_after")?
                .unwrap_or(protocol.honors_retry_after),
            pause_after_failures: table.number("pause_after_failures", 1..=1_000_000)?,
            headers: read_headers(&table.table("headers")?, protocol, url.as_ref())?,
            ca_file: table.path("ca_file")?,
            client_certificate: read_client_certificate(table)?,
            url,
            masker: OnceLock::new(),
        })
    }

    fn warning(&self) -> Option<String> {
        let is_plain_http = self.url.as_ref().is_some_and(|url| url.0.scheme() == "http");
        let previous = self.previous_secret.as_ref().map(ExposeSecret::expose_secret);
        let words = match &self.flaw {
            Some(flaw) => format!("{flaw}, so its events will be skipped as not_configured"),
            None if self.protocol.secret == SecretUse::PlainHeader && is_plain_http => {
                "its url is not https, and this contract sends the secret in plain text".into()
            }
            None if previous
                .is_some_and(|secret| self.protocol.secret.flaw(Some(secret)).is_some()) =>
            {
                "its previous_secret is not a valid one, so requests carry one signature".into()
            }
            None => return None,
        };
        Some(format!("endpoints.{}: {words}", self.name))
    }

    /// What the config and the contract say to a request for `event`.
    pub fn admission(&self, event: &Event) -> Admission {
        let refuse = |reason, words: &str| {
            Admission::Refuse(reason, format!("endpoints.{}: {words}", self.name))
        };
        match &self.flaw {
            Some(flaw) => refuse(Reason::NotConfigured, flaw),
            None if !self.protocol.can_carry(event) => {
                refuse(Reason::NotConfigured, "its protocol cannot carry this event")
            }
            None if !self.verified => refuse(Reason::NotVerified, "it is not verified"),
            None => self.protocol.gives_up_on(event).map_or(Admission::Open, Admission::GiveUp),
        }
    }

    /// `text`, without any secret of this endpoint's that the receiver may have echoed.
    pub fn mask(&self, text: &str) -> String {
        self.masker.get_or_init(|| Masker::new(&self.secrets())).mask(text)
    }

    fn secrets(&self) -> Vec<String> {
        let keys = self.secret.iter().chain(&self.previous_secret).map(ExposeSecret::expose_secret);
        let keys = keys.flat_map(|key| [key, key.trim_start_matches("whsec_")]);
        let headers = self.headers.iter().map(|(_, value)| value.expose_secret());
        let headers = headers
            .flat_map(|value| [value, value.rsplit(' ').next().unwrap_or(value)])
            .filter(|value| is_token(value));
        let mut secrets: Vec<_> = keys.chain(headers).map(str::to_owned).collect();
        secrets.extend(
            self.url
                .iter()
                .flat_map(|url| url.tokens().into_iter().chain(basic_credentials(&url.0))),
        );
        secrets
    }
}

fn host_and_port(url: &Url) -> String {
    format!(
        "{}:{}",
        url.host_str().unwrap_or_default(),
        url.port_or_known_default().unwrap_or_default()
    )
}

fn read_protocol(table: &Section<'_>) -> Result<&'static Protocol, Problem> {
    let name = table.required("protocol", "mmolove-reward")?;
    let names = || protocol::ALL.iter().map(|protocol| protocol.name);
    let protocol = protocol::named(&name.to_lowercase()).ok_or_else(|| {
        let meant = nearest(&name, names())
            .map(|meant| format!("did you mean \"{meant}\"? "))
            .unwrap_or_default();
        table.bad(
            "protocol",
            format!("cannot be {name:?}"),
            format!("{meant}The protocols are {}", names().collect::<Vec<_>>().join(", ")),
        )
    })?;
    let options =
        protocol::ALL.iter().flat_map(|other| other.options.iter().map(|key| (*key, other.name)));
    match options.into_iter().find(|(key, _)| table.has(key) && !protocol.options.contains(key)) {
        Some((key, owner)) => Err(table.bad(
            key,
            format!("does nothing for {}", protocol.name),
            format!("remove it; it is for {owner}"),
        )),
        None => Ok(protocol),
    }
}

fn read_schedule(table: &Section<'_>, protocol: &Protocol) -> Result<Schedule, Problem> {
    let gap = |text: &str| parse_span(text).filter(|span| !span.is_zero() && *span <= MAX_GAP);
    match table.parsed_list(
        "schedule",
        "spans from \"1ms\" to \"30d\", such as [\"1m\", \"5m\"]",
        gap,
    )? {
        Some(gaps) if gaps.len() > MAX_GAPS => {
            Err(table.bad("schedule", "is too long", format!("use at most {MAX_GAPS} gaps")))
        }
        Some(gaps) => Ok(gaps.into_iter().collect()),
        None => Ok(protocol.gaps.iter().copied().map(Duration::from_secs).collect()),
    }
}

fn event_pattern(text: &str) -> Option<String> {
    let exact_part = text.strip_suffix('*').unwrap_or(text);
    (!text.is_empty() && !exact_part.contains('*')).then(|| text.to_owned())
}

fn spacing(rate: &str) -> Option<Duration> {
    let (count, per) = rate.split_once('/')?;
    let per = parse_span(per).or_else(|| parse_span(&format!("1{}", per.trim())))?;
    per.checked_div(count.trim().parse().ok()?).filter(|gap| !gap.is_zero() && *gap <= MAX_GAP)
}

fn read_headers(
    table: &Section<'_>,
    protocol: &Protocol,
    url: Option<&SecretUrl>,
) -> Result<Vec<(String, SecretString)>, Problem> {
    let has_login = url.is_some_and(|url| basic_credentials(&url.0).is_some());
    let mut size = 0;
    let read = |name: &str| {
        let lower = name.to_ascii_lowercase();
        let value = table.text(name)?.unwrap_or_default();
        size += name.len() + value.len();
        if name.is_empty()
            || !name.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b))
        {
            Err(table.bad(name, "is not a header name", "use letters, digits and dashes"))
        } else if RESERVED_HEADERS.iter().chain(protocol.headers).any(|ours| *ours == lower)
            || (has_login && lower == "authorization")
        {
            Err(table.bad(name, "would replace a header that hookhop sets", "remove it"))
        } else if label(&value).is_none() {
            Err(table.bad(
                name,
                "has a line break or another control character",
                "keep the value on one line",
            ))
        } else if size > MAX_HEADER_BYTES {
            Err(table.bad(name, "takes the endpoint's headers past 8 KiB", "shorten them"))
        } else {
            Ok((lower, value.into()))
        }
    };
    table.keys().map(read).collect()
}

fn read_client_certificate(table: &Section<'_>) -> Result<Option<(PathBuf, PathBuf)>, Problem> {
    match (table.path("client_cert_file")?, table.path("client_key_file")?) {
        (None, Some(_)) => {
            Err(table.bad("client_key_file", "has no certificate", "set client_cert_file too"))
        }
        (chain, key) => Ok(chain.map(|chain| (chain.clone(), key.unwrap_or(chain)))),
    }
}
