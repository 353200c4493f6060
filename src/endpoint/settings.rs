//! What an endpoint is, and whether it can take an event.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::keys;
use super::url::{host_and_port, receiver_url};
use super::validate::{invisible_character, spacing};
use crate::delivery::offer::Offer;
use crate::delivery::scheduler::{LaneLimits, LaneSettings, SharedRate};
use crate::delivery::{Admission, Reason, Schedule};
use crate::event::Event;
use crate::named::named_enum;
use crate::protocol::key::{IfMissing, Key, Mistake, Values};
use crate::protocol::proof::Repeat;
use crate::protocol::{
    EventKinds, Protocol, SecretUse, SigningContext, Wire, claim, template, vote,
};
use crate::secret::{Masker, SecretUrl, Secrets};
use crate::text::short_hash;
use crate::time::UnixMillis;

named_enum! {
    pub enum DefinedIn {
        File,
        /// Its URL may come from a stranger.
        Api,
    }
}

#[derive(Debug)]
pub struct Endpoint {
    pub source: DefinedIn,
    /// Tells an endpoint from an earlier one of the same name. `None` for one from a config file.
    pub created_at: Option<UnixMillis>,
    pub name: Arc<str>,
    pub protocol: &'static Protocol,
    /// Every setting. The fields below are worked out from these.
    pub values: Values,
    /// The keys whose values come from `[defaults]`.
    pub from_defaults: Vec<&'static str>,
    pub server_id: Option<String>,
    pub url: Option<SecretUrl>,
    /// `host:port`, which endpoints may share.
    pub host: Arc<str>,
    /// Why its URL or secret cannot be used.
    pub flaw: Option<String>,
    pub verified: bool,
    pub schedule: Schedule,
    pub timeout: Duration,
    pub limits: LaneLimits,
    pub shared_rate: Option<SharedRate>,
    /// These two are built when they are first needed.
    pub masker: OnceLock<Masker>,
    pub offer_terms: OnceLock<i64>,
}

impl Endpoint {
    pub fn new(name: &str, protocol: &'static Protocol, values: Values, secrets: Secrets) -> Self {
        let url = values.secret(&keys::URL).ok_or("is missing");
        let url = url.and_then(|text| receiver_url(text, protocol.wire));
        let secret = values.secret(&keys::SECRET);
        let is_lacking =
            |key: &&Key| matches!(key.if_missing, IfMissing::Unusable) && values.get(key).is_none();
        let flaw = match (&url, keys::of(protocol).find(is_lacking)) {
            (Err(why), _) if !matches!(protocol.wire, Wire::None) => Some(format!("its url {why}")),
            (_, Some(key)) => Some(format!("it has no {}", key.name)),
            _ if secret.is_some() && secrets == Secrets::Skip => None,
            _ => protocol.secret.flaw(secret, &values).map(Into::into),
        };
        let shared_rate = url.as_ref().ok().and_then(|url| (protocol.shared_rate)(&url.0));
        // Each reply says whether another request may follow.
        let concurrency = values.number(&keys::CONCURRENCY).filter(|_| shared_rate.is_none());
        Self {
            source: DefinedIn::File,
            created_at: None,
            name: name.into(),
            protocol,
            from_defaults: Vec::new(),
            server_id: values.text(&keys::SERVER_ID).map(Into::into),
            host: url.as_ref().map(|url| host_and_port(&url.0)).unwrap_or_default().into(),
            url: url.ok(),
            flaw,
            verified: values.flag(&keys::VERIFIED) == Some(true),
            schedule: values.spans(&keys::SCHEDULE).cloned().unwrap_or_default(),
            timeout: values.span(&keys::TIMEOUT).unwrap_or_default(),
            limits: LaneLimits {
                concurrency: concurrency.unwrap_or(1) as usize,
                spacing: values.text(&keys::RATE_LIMIT).and_then(spacing),
            },
            shared_rate,
            masker: OnceLock::new(),
            offer_terms: OnceLock::new(),
            values,
        }
    }

    pub fn secret(&self) -> Option<&str> {
        self.values.secret(&keys::SECRET)
    }

    pub fn rewards(&self) -> bool {
        self.protocol.carries == EventKinds::Votes
    }

    /// An endpoint with no server of its own serves all.
    pub fn serves(&self, server_id: Option<&str>) -> bool {
        self.server_id.is_none() || self.server_id.as_deref() == server_id
    }

    /// With no server to go by, a delivery to an earlier endpoint of this name may have been anybody's.
    pub fn owns_deliveries_since(&self) -> Option<UnixMillis> {
        self.created_at.filter(|_| self.server_id.is_none())
    }

    /// Whether a delivery under this name, for that server and from that time, is this endpoint's.
    pub fn owns(&self, server_id: Option<&str>, created_at: UnixMillis) -> bool {
        self.serves(server_id) && self.owns_deliveries_since() <= Some(created_at)
    }

    pub fn events(&self) -> &[String] {
        self.values.texts(&keys::EVENTS).unwrap_or_default()
    }

    /// The keys in which a placeholder may stand.
    pub fn keys_with_texts(&self) -> impl Iterator<Item = &'static Key> {
        self.protocol.keys.iter().copied().chain([&keys::URL])
    }

    /// The extra fields that it names.
    pub fn extra_names(&self) -> impl Iterator<Item = &str> {
        let texts = self.keys_with_texts().flat_map(|key| self.values.all_texts(key));
        let listed = self.values.texts(&vote::SEND_EXTRA).unwrap_or_default();
        texts.flat_map(template::extra_names).chain(listed.iter().map(String::as_str))
    }

    /// `None` unless its server claims its votes.
    pub fn claim_window(&self) -> Option<Duration> {
        self.values.span(&claim::CLAIM_WINDOW)
    }

    pub fn catch_up(&self) -> Option<Duration> {
        self.values.span(&keys::CATCH_UP).filter(|span| !span.is_zero())
    }

    pub fn probe(&self) -> Option<Duration> {
        self.values.span(&keys::PROBE).filter(|span| !span.is_zero())
    }

    pub fn pause_after_failures(&self) -> Option<u32> {
        self.values.number(&keys::PAUSE_AFTER_FAILURES).filter(|count| *count > 0)
    }

    pub fn honors_retry_after(&self) -> bool {
        self.values.flag(&keys::HONOR_RETRY_AFTER) == Some(true)
    }

    pub fn retries_in_doubt(&self) -> bool {
        let usual = || (self.protocol.retries_in_doubt)(&self.values);
        self.values.flag(&keys::RETRY_IN_DOUBT).unwrap_or_else(usual)
    }

    /// What a second request for this event would do. A test rewards nobody.
    pub fn repeat_of(&self, event: &Event) -> Repeat {
        if self.retries_in_doubt() || event.is_test() {
            Repeat::IsHarmless
        } else {
            Repeat::PaysAgain
        }
    }

    /// The first of these keys with a secret that the contract cannot use, and why not.
    pub fn bad_secret<'k>(&self, among: &[&'k Key]) -> Option<(&'k Key, &'static str)> {
        let flaw = |key| self.protocol.secret.flaw(Some(self.values.secret(key)?), &self.values);
        among.iter().find_map(|key| Some((*key, flaw(key)?)))
    }

    pub fn mistakes(&self) -> Vec<Mistake<'_>> {
        let mut found = (self.protocol.mistakes)(&self.values);
        found.extend(template::not_filled(&self.values, &keys::HEADERS));
        let pasted = [&keys::URL, &keys::SERVER_ID, &keys::SECRET];
        found.extend(pasted.into_iter().filter_map(|key| invisible_character(key, &self.values)));
        found
    }

    /// About a value that is used as it is, and will not do what was meant.
    pub fn warning_of_value(&self) -> Option<String> {
        self.warning_of_mistake().or_else(|| self.warning_of_odd_value())
    }

    fn warning_of_mistake(&self) -> Option<String> {
        let Mistake { key, bad, .. } = self.mistakes().into_iter().next()?;
        Some(format!("endpoints.{}: its {} {}; {}", self.name, key.name, bad.what, bad.hint))
    }

    /// Unlike a mistake, it is accepted as a new value too.
    fn warning_of_odd_value(&self) -> Option<String> {
        let words = if self.events().is_empty() {
            "its `events` is an empty list, so it gets none; leave the key out for the default"
        } else if self.secret_has_space() {
            "its secret starts or ends with a space, and is used as it is; remove the space if it was pasted by mistake"
        } else {
            return None;
        };
        Some(format!("endpoints.{}: {words}", self.name))
    }

    pub fn warning(&self) -> Option<String> {
        let is_plain_http = self.url.as_ref().is_some_and(|url| url.0.scheme() == "http");
        let words = if let Some(flaw) = &self.flaw {
            format!("{flaw}, so its events will be skipped as not_configured")
        } else if let Some(warning) = self.warning_of_mistake() {
            return Some(warning);
        } else if is_plain_http && self.protocol.secret.is_sent(&self.values) {
            "its url is not https, and this contract sends the secret in plain text".into()
        } else if let Some((key, _)) = self.bad_secret(self.protocol.keys) {
            format!("its {} is not a valid one, so requests carry one signature", key.name)
        } else {
            return self.warning_of_odd_value().or_else(|| self.warning_of_catch_up());
        };
        Some(format!("endpoints.{}: {words}", self.name))
    }

    pub fn warning_of_catch_up(&self) -> Option<String> {
        let cannot_start = self.catch_up().is_some() && (self.protocol.is_mute)(&self.values);
        cannot_start.then(|| format!("endpoints.{}: its catch_up cannot start, since no reply shows that it works; set expect to what its script answers on success", self.name))
    }

    /// Most postbacks are like this and work, so only whoever saves one is told.
    pub fn warning_of_cache(&self) -> Option<&'static str> {
        (self.protocol.may_be_cached)(&self.values).then_some("each vote of one player has the same URL, so a cache could answer in place of the script; send {heart_id} or {timestamp} too, or use POST")
    }

    pub fn signer<'a>(&'a self, delivery_id: &'a str, now: UnixMillis) -> SigningContext<'a> {
        SigningContext {
            now,
            delivery_id,
            endpoint: &self.name,
            secret: self.secret(),
            url: self.url.as_ref().map(|url| &url.0),
            values: &self.values,
        }
    }

    pub fn secret_has_space(&self) -> bool {
        let secret = self.secret().unwrap_or_default();
        !matches!(self.protocol.secret, SecretUse::Base64) && secret.trim() != secret
    }

    /// The longest time from one request's end to the next one's, while deliveries wait.
    pub fn slowest_turn(&self) -> Duration {
        let hold = self.schedule.gaps().iter().max().filter(|_| !self.retries_in_doubt());
        let turn = self.timeout + hold.copied().unwrap_or_default();
        turn.max(self.limits.spacing.unwrap_or_default())
    }

    /// What the log has learnt of a receiver holds for as long as this stays the same.
    pub fn url_hash(&self) -> Option<i64> {
        self.url.as_ref().map(|url| short_hash(url.0.as_str()))
    }

    pub fn is_usable(&self) -> bool {
        self.flaw.is_none() && self.verified
    }

    /// `None` if no request can be made to it.
    pub fn lane_settings(&self) -> Option<LaneSettings> {
        let url = self.url.as_ref().filter(|_| self.is_usable())?;
        Some(LaneSettings {
            host: self.host.clone(),
            url_hash: BuildHasherDefault::<DefaultHasher>::new().hash_one(url.0.as_str()),
            limits: self.limits,
            shared_rate: self.shared_rate.clone(),
            timeout: self.timeout,
            schedule: self.schedule.clone(),
            retries_in_doubt: self.retries_in_doubt(),
            honors_retry_after: self.honors_retry_after(),
        })
    }

    /// What the config and the contract say to a request for an event that routing gives to it.
    pub fn admission(&self, event: &Event) -> Admission {
        let refuse = |reason, words: &str| {
            Admission::Refuse(reason, format!("endpoints.{}: {words}", self.name))
        };
        let window = self.claim_window();
        // A site verifies a server by a test, and this kind of test has to wait like a vote.
        let is_verified = self.verified || (window.is_some() && event.is_test());
        if let Some(flaw) = &self.flaw {
            refuse(Reason::NotConfigured, flaw)
        } else if !is_verified {
            refuse(Reason::NotVerified, "it is not verified")
        } else if let Some(reason) = self.protocol.gives_up_on(event, &self.values) {
            Admission::GiveUp(reason)
        } else if let Some(rejection) = (self.protocol.rejects)(event, &self.signer("", event.at)) {
            rejection
        } else if let Some(window) = window {
            let player = vote::player(event, &self.values).unwrap_or_default();
            Admission::Offer(Offer { player_hash: claim::player_hash(&player), window })
        } else {
            Admission::Open
        }
    }
}
