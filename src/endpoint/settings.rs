//! What an endpoint is, and whether it can take an event.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use crate::delivery::scheduler::{LaneLimits, LaneSettings};
use crate::delivery::{Admission, Reason, Schedule};
use crate::event::Event;
use crate::protocol::options::{Options, may_be_key};
use crate::protocol::{Protocol, SecretUse, SigningContext};
use crate::secret::{Masker, SecretUrl, basic_credentials, is_token};
use crate::time::UnixMillis;

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    Hash,
    serde::Serialize,
    serde::Deserialize,
    utoipa::ToSchema,
    strum::Display,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum DefinedIn {
    File,
    /// Its URL may come from a stranger.
    Api,
}

#[derive(Debug)]
pub struct Endpoint {
    pub source: DefinedIn,
    /// Tells an endpoint from an earlier one of the same name. `None` for one from a config file.
    pub created_at: Option<UnixMillis>,
    pub name: Arc<str>,
    pub protocol: &'static Protocol,
    pub server_id: Option<String>,
    pub url: Option<SecretUrl>,
    /// `host:port`, which endpoints may share.
    pub host: Arc<str>,
    pub secret: Option<SecretString>,
    pub previous_secret: Option<SecretString>,
    pub previous_secret_until: Option<UnixMillis>,
    pub key_id: Option<String>,
    pub webhook_id: Option<String>,
    pub options: Options,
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
    /// How often to try while it is paused automatically.
    pub probe: Option<Duration>,
    pub headers: Vec<(String, SecretString)>,
    /// Trusted for this endpoint alone.
    pub ca_file: Option<PathBuf>,
    /// The same as text, for an endpoint that may name no file.
    pub ca_pem: Option<Arc<str>>,
    /// PEM files: the certificate chain and its key.
    pub client_certificate: Option<(PathBuf, PathBuf)>,
    /// Built when it is first needed.
    pub masker: OnceLock<Masker>,
}

impl Endpoint {
    pub fn warning(&self) -> Option<String> {
        let is_plain_http = self.url.as_ref().is_some_and(|url| url.0.scheme() == "http");
        let previous = self.previous_secret.as_ref().map(ExposeSecret::expose_secret);
        let words = match &self.flaw {
            Some(flaw) => format!("{flaw}, so its events will be skipped as not_configured"),
            None if self.protocol.secret == SecretUse::PlainHeader && is_plain_http && (self.options.params.is_empty() || self.options.uses_secret()) => {
                "its url is not https, and this contract sends the secret in plain text".into()
            }
            None if previous
                .is_some_and(|secret| self.protocol.secret.flaw(Some(secret)).is_some()) =>
            {
                "its previous_secret is not a valid one, so requests carry one signature".into()
            }
            None if self.secret_has_space() => "its secret starts or ends with a space, and is used as it is; remove the space if it was pasted by mistake".into(),
None => return None,
        };
        Some(format!("endpoints.{}: {words}", self.name))
    }

    pub fn signer<'a>(&'a self, delivery_id: &'a str, now: UnixMillis) -> SigningContext<'a> {
        let is_in_grace = self.previous_secret_until.is_none_or(|until| now < until);
        SigningContext {
            now,
            delivery_id,
            endpoint: &self.name,
            secret: self.secret.as_ref().map(ExposeSecret::expose_secret),
            previous_secret: self
                .previous_secret
                .as_ref()
                .filter(|_| is_in_grace)
                .map(ExposeSecret::expose_secret),
            key_id: self.key_id.as_deref(),
            webhook_id: self.webhook_id.as_deref(),
            url_path: self.url.as_ref().map_or("", |url| url.0.path()),
            options: &self.options,
        }
    }

    pub fn secret_has_space(&self) -> bool {
        let secret = self.secret.as_ref().map_or("", ExposeSecret::expose_secret);
        self.protocol.secret != SecretUse::Base64 && secret.trim() != secret
    }

    /// The longest time from one request's end to the next one's, while deliveries wait.
    pub fn slowest_turn(&self) -> Duration {
        self.timeout.max(self.limits.spacing.unwrap_or_default())
    }

    /// `None` if no request can be made to it.
    pub fn lane_settings(&self) -> Option<LaneSettings> {
        let url = self.url.as_ref().filter(|_| self.flaw.is_none() && self.verified)?;
        Some(LaneSettings {
            host: self.host.clone(),
            url_hash: BuildHasherDefault::<DefaultHasher>::new().hash_one(url.0.as_str()),
            limits: self.limits,
            timeout: self.timeout,
        })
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
            // A site may give the name to another server while deliveries wait.
            None if self.source == DefinedIn::Api
                && self.server_id.is_some()
                && event.server_id.is_some()
                && event.server_id != self.server_id =>
            {
                refuse(Reason::NotConfigured, "it is another server's now")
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
        let keys = keys.flat_map(|key| [key, key.trim().trim_start_matches("whsec_")]);
        let headers = self.headers.iter().map(|(_, value)| value.expose_secret());
        let headers = headers
            .flat_map(|value| [value, value.rsplit(' ').next().unwrap_or(value)])
            .filter(|value| is_token(value));
        let mut secrets: Vec<_> = keys
            .chain(headers)
            .chain(
                self.options
                    .params
                    .iter()
                    .map(|(_, text)| text.as_str())
                    .filter(|text| may_be_key(text)),
            )
            .map(str::to_owned)
            .collect();
        secrets.extend(
            self.url
                .iter()
                .flat_map(|url| url.tokens().into_iter().chain(basic_credentials(&url.0))),
        );
        secrets
    }
}
