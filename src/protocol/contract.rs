//! What every contract defines, and the requests and replies that they deal in.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use url::Url;

use super::key::{BadValue, Key, Mistake, Values};
use super::signing::{self, SignatureError};
use super::{template, vote};
use crate::delivery::diagnosis::Code;
use crate::delivery::scheduler::{Cooldown, SharedRate};
use crate::delivery::{Admission, MAX_RETRY_AFTER, Reason, Verdict};
use crate::event::{Event, Kind, Other, Referral, TEST_PLAYER, Vote};
use crate::secret::random_bytes;
use crate::time::UnixMillis;

#[derive(Debug)]
pub struct Protocol {
    pub name: &'static str,
    pub carries: EventKinds,
    /// Seconds between attempts.
    pub gaps: &'static [u64],
    pub timeout: Duration,
    pub honors_retry_after: bool,
    /// The default of the key `retry_in_doubt`, given the endpoint's other keys.
    pub retries_in_doubt: fn(&Values) -> bool,
    /// Whether, with these keys, its success looks the same as a refusal.
    pub is_mute: fn(&Values) -> bool,
    pub secret: SecretUse,
    /// The endpoint keys that only this contract reads.
    pub keys: &'static [&'static Key],
    /// For the rules that involve several keys.
    pub check_keys: fn(&Values) -> Result<(), (&'static Key, BadValue)>,
    pub mistakes: fn(&Values) -> Vec<Mistake<'_>>,
    /// Whether each vote of one player is the same GET.
    pub may_be_cached: fn(&Values) -> bool,
    /// For a contract that carries votes.
    pub test_player: &'static str,
    /// The default `events` of an endpoint that has a `server_id`.
    pub events_of_server: &'static [&'static str],
    /// The headers that `build` sets, as the contract spells them; an endpoint's `headers` may not.
    pub headers: &'static [&'static str],
    /// [`Admission::Reject`] for an event that would do harm if it were sent.
    pub rejects: fn(&Event, &SigningContext<'_>) -> Option<Admission>,
    pub build: fn(&Event, &SigningContext<'_>) -> Request,
    /// By the contract's own rule. [`Verdict::InDoubt`] is for a reply that never came to its point.
    pub judge: fn(&Reply, &SigningContext<'_>) -> Verdict,
    /// A wait before the next request, which the reply asks for in the contract's own way.
    pub cooldown: fn(&Reply, &SigningContext<'_>) -> Option<Cooldown>,
    /// A limit on all endpoints whose URL gives the same group. Each then has one request open at most.
    pub shared_rate: fn(&Url) -> Option<SharedRate>,
    /// For a failure that only this contract can explain.
    pub diagnose: fn(&Reply, &SigningContext<'_>) -> Option<Code>,
    pub wire: Wire,
    /// The receiver's side. `None` when the request is not of this contract.
    pub verify: fn(&ReceivedRequest<'_>, &str) -> Option<Result<(), SignatureError>>,
}

#[derive(Clone, Copy, Debug)]
pub enum Wire {
    /// The receiver calls us.
    None,
    Http,
    /// Plain TCP: the server greets with a line, gets one packet, and may answer with a line.
    Tcp {
        scheme: &'static str,
        default_port: u16,
        greeting: Greeting,
        packet: MakePacket,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Greeting {
    pub starts: &'static str,
    /// If not, the packet goes out after a short wait for it.
    pub is_needed: bool,
}

/// Its first argument is the greeting.
pub type MakePacket = fn(&str, &Event, &SigningContext<'_>) -> Result<Vec<u8>, NotSent>;

#[derive(Debug, PartialEq)]
pub struct NotSent {
    pub verdict: Verdict,
    pub code: Code,
    pub words: &'static str,
}

/// The log stores these names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum EventKinds {
    Votes,
    Referrals,
    Anything,
}

#[derive(Clone, Copy, Debug)]
pub enum SecretUse {
    /// Its text is the HMAC key.
    Text,
    /// `whsec_` and the HMAC key in base64.
    Base64,
    /// Optional, and sent as it is.
    PlainHeader,
    /// Only where the endpoint's texts call for it.
    Placeholder(&'static SecretPlaces),
    Unused,
}

#[derive(Debug)]
pub struct SecretPlaces {
    /// These keys' texts send it as it is, where they have `{secret}`.
    pub sent_by: &'static [&'static Key],
    /// This key's texts need it for a hash.
    pub hashed_by: &'static Key,
}

impl SecretPlaces {
    /// `texts` gives a key's texts.
    pub fn need_secret(&self, texts: impl Fn(&Key) -> String) -> bool {
        let hashes = texts(self.hashed_by);
        hashes.contains("{secret}")
            || hashes.to_lowercase().contains("hmac-")
            || self.sent_by.iter().any(|key| texts(key).contains("{secret}"))
    }
}

/// What an attempt is signed with.
pub struct SigningContext<'a> {
    pub now: UnixMillis,
    pub delivery_id: &'a str,
    pub endpoint: &'a str,
    pub secret: Option<&'a str>,
    pub url: Option<&'a Url>,
    pub values: &'a Values,
}

#[derive(Debug, PartialEq)]
pub struct Request {
    pub headers: Vec<(&'static str, String)>,
    pub content: Content,
    /// A path and a query, in place of the URL's.
    pub target: Option<String>,
    pub body_wait: BodyWait,
}

/// How long to wait for a reply's body once its status has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BodyWait {
    Brief,
    /// The body decides the result.
    UntilTimeout,
}

#[derive(Debug, PartialEq)]
pub enum Content {
    /// A POST.
    Json(String),
    /// A GET, with these added to the URL's query.
    Query(Vec<(String, String)>),
    /// A POST of a form.
    Form(Vec<(String, String)>),
    /// A POST, with this added to the URL's query.
    JsonWithQuery(String, Vec<(String, String)>),
    /// What a TCP packet says, for people to read. The packet itself depends on the greeting.
    Packet(String),
}

#[derive(Debug, Default)]
pub struct Reply {
    /// Zero unless it is HTTP.
    pub status: u16,
    /// What a TCP server said first.
    pub greeting: String,
    /// In the charset that its `Content-Type` states, or else as UTF-8.
    pub body: String,
    /// False when the body was cut short, by the receiver or by our limits.
    pub complete: bool,
    /// The time ran out while it was read. One with no clear end counts as complete all the same.
    pub timed_out: bool,
    /// The connection ended before the reply did.
    pub broke_off: bool,
    /// What is wrong with its headers. The status counts all the same.
    pub flaw: Option<&'static str>,
    pub location: Option<String>,
    pub retry_after: Option<String>,
    pub rate_limit: RateLimitHeaders,
    pub date: Option<String>,
    /// Those that may show who has given it, in lower case.
    pub telling_headers: Vec<(String, String)>,
    /// It asks for a user name and a password.
    pub asks_for_login: bool,
}

/// What the headers `X-RateLimit-*` say.
#[derive(Debug, Default)]
pub struct RateLimitHeaders {
    pub reset_after: Option<String>,
    pub is_used_up: bool,
    pub is_global: bool,
}

/// A request as a receiver sees it.
pub struct ReceivedRequest<'a> {
    pub now: UnixMillis,
    pub header: &'a dyn Fn(&str) -> Option<&'a str>,
    pub query: &'a str,
    pub body: &'a [u8],
}

impl Protocol {
    /// What most contracts have. Each names itself, and replaces `build` and `verify`.
    pub(super) const USUAL: Self = Self {
        name: "",
        carries: EventKinds::Anything,
        gaps: &[60, 5 * 60, 30 * 60, 2 * 3600, 6 * 3600],
        timeout: Duration::from_secs(10),
        honors_retry_after: false,
        retries_in_doubt: |_| true,
        is_mute: |_| false,
        secret: SecretUse::Text,
        keys: &[],
        check_keys: |_| Ok(()),
        mistakes: template::placeholder_in_url,
        may_be_cached: |_| false,
        test_player: TEST_PLAYER,
        events_of_server: &["*"],
        headers: &[],
        rejects: |_, _| None,
        build: |_, _| Request::new(Vec::new(), Content::Json(String::new())),
        judge: any_2xx,
        cooldown: |_, _| None,
        shared_rate: |_| None,
        diagnose: |_, _| None,
        wire: Wire::Http,
        verify: |_, _| None,
    };

    pub fn can_carry(&self, event: &Event) -> bool {
        matches!(
            (self.carries, &event.kind),
            (EventKinds::Anything, _)
                | (EventKinds::Votes, Kind::Vote(_))
                | (EventKinds::Referrals, Kind::Referral(_))
        )
    }

    /// Why no request is worth making for this event.
    pub fn gives_up_on(&self, event: &Event, values: &Values) -> Option<Reason> {
        (self.carries == EventKinds::Votes && vote::player(event, values).is_none())
            .then_some(Reason::NoUsername)
    }

    pub fn test_event(&self, server_id: Option<String>, id: String, now: UnixMillis) -> Event {
        match self.carries {
            EventKinds::Votes => Vote::test(self.test_player, server_id, now.month(), now),
            EventKinds::Referrals => Referral::test(server_id, id, now),
            EventKinds::Anything => Event {
                server_id,
                ..Other::event("hookhop.test", id, now, r#"{"test":true}"#.into())
            },
        }
    }
}

impl SecretUse {
    /// 256 random bits, in the contract's own form.
    pub fn generate(self) -> Option<String> {
        let bytes = random_bytes::<32>();
        match self {
            Self::Unused => None,
            Self::Text | Self::PlainHeader | Self::Placeholder(_) => Some(hex::encode(bytes)),
            Self::Base64 => Some(format!("whsec_{}", BASE64_STANDARD.encode(bytes))),
        }
    }

    /// Whether requests carry the secret itself.
    pub fn is_sent(self, values: &Values) -> bool {
        match self {
            Self::Placeholder(places) => {
                let mut texts = places.sent_by.iter().flat_map(|key| values.all_texts(key));
                texts.any(|text| text.contains("{secret}"))
            }
            other => matches!(other, Self::PlainHeader),
        }
    }

    /// What is wrong with a secret, if anything.
    pub fn flaw(self, secret: Option<&str>, values: &Values) -> Option<&'static str> {
        match (self, secret) {
            (Self::PlainHeader | Self::Placeholder(_), Some(it))
                if it.contains(char::is_control) =>
            {
                Some("its secret has a control character, which a header cannot carry")
            }
            (Self::Placeholder(places), None)
                if places.need_secret(|key| values.all_texts(key).join(" ")) =>
            {
                Some("it has no secret, and its params, url or hashes use one")
            }
            (Self::PlainHeader | Self::Placeholder(_) | Self::Unused, _) => None,
            (_, None) => Some("it has no secret"),
            (Self::Base64, Some(secret)) if signing::whsec_key(secret).is_none() => {
                Some("its secret is not whsec_ followed by base64")
            }
            _ => None,
        }
    }
}

impl Request {
    pub(super) fn new(headers: Vec<(&'static str, String)>, content: Content) -> Self {
        Self { headers, content, target: None, body_wait: BodyWait::Brief }
    }
}

impl SigningContext<'_> {
    /// With no secret, for showing what would be sent.
    pub const UNSIGNED: Self = Self {
        now: UnixMillis(0),
        delivery_id: "",
        endpoint: "",
        secret: None,
        url: None,
        values: &Values(Vec::new()),
    };

    pub(super) fn key(&self) -> &[u8] {
        self.secret.unwrap_or_default().as_bytes()
    }
}

impl Reply {
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// How long a 429 or 503 asks us to stay away, up to six hours.
    pub fn asked_delay(&self, now: UnixMillis) -> Option<Duration> {
        let value =
            self.retry_after.as_deref().filter(|_| matches!(self.status, 429 | 503))?.trim();
        let delay = match value.parse::<f64>() {
            Ok(seconds) if seconds.is_finite() => {
                Duration::try_from_secs_f64(seconds.min(MAX_RETRY_AFTER.as_secs_f64())).ok()?
            }
            _ => UnixMillis::parse_http_date(value)?.since(now),
        };
        Some(delay.min(MAX_RETRY_AFTER))
    }
}

/// The rule of most contracts.
pub fn any_2xx(reply: &Reply, _: &SigningContext<'_>) -> Verdict {
    if reply.is_success() { Verdict::Delivered(None) } else { Verdict::Retry }
}
