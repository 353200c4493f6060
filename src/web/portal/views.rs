//! All that an owner is shown. Each field is listed here, so that nothing meant for the operator
//! reaches the portal by being added elsewhere.

use serde::Serialize;
use serde_json::Value;

use super::headline::{self, Headline, Standing};
use crate::config::Config;
use crate::delivery::diagnosis::Diagnosis;
use crate::delivery::{PauseCause, Reason, Status};
use crate::endpoint::Endpoint;
use crate::manage::Health;
use crate::manage::overview::{EndpointState, NotOwed};
use crate::manage::owners::owner::{Owner, offered_for_setup};
use crate::protocol::{SecretUse, template};
use crate::registry::{Document, Right};
use crate::secret::MASK;
use crate::store::{AttemptRecord, DeliveryHistory, DeliveryRecord, EndpointRecord, Rfc3339};
use crate::time::{UnixMillis, format_span};

/// The settings that the owner's script or plugin must agree with.
const SHOWN_KEYS: [&str; 9] = [
    "method",
    "format",
    "params",
    "hashes",
    "expect",
    "expect_exact",
    "expect_ok",
    "expect_status",
    "service_name",
];

#[derive(Serialize)]
pub struct OwnersEndpoint {
    name: String,
    protocol: &'static str,
    server_id: Option<String>,
    url: Option<String>,
    has_secret: bool,
    /// Set once, by an edit that has made one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// Set by an edit whose settings a cache could defeat.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<&'static str>,
    can_rotate: bool,
    settings: Document,
    /// `vote`, `referral` or `event`.
    carries: &'static str,
    #[serde(flatten)]
    headline: Headline,
    test_is_like_event: bool,
    state: EndpointState,
    verified: bool,
    owed: i64,
    #[serde(flatten)]
    not_owed: NotOwed,
    catch_up: Option<String>,
    #[serde(flatten)]
    health: EndpointRecord,
    /// When the server last asked for its votes, if it claims them.
    last_asked_at: Option<Rfc3339>,
    /// What it must ask by, such as `name` or `Steam id`.
    claims_by: Option<String>,
    changed_at: Option<Rfc3339>,
    can_resume: bool,
    allow: Vec<Right>,
    /// What this link may choose, and the extra fields that it may name.
    protocols: Vec<&'static str>,
    extra: Vec<String>,
    expires_at: Rfc3339,
    title: Option<String>,
    color: Option<String>,
}

#[derive(Serialize)]
pub struct OwnersDelivery {
    #[serde(flatten)]
    delivery: DeliveryRecord,
    run: u32,
    replayable: bool,
    diagnosis: Option<Diagnosis>,
    history: Vec<OwnersAttempt>,
    /// Of a test that has just been made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request: Option<String>,
}

#[derive(Serialize)]
struct OwnersAttempt {
    at: Rfc3339,
    attempt: Option<u32>,
    status: Status,
    reason: Option<Reason>,
    status_code: Option<u16>,
    duration_ms: Option<u32>,
    response: Option<String>,
    error: Option<String>,
}

impl OwnersEndpoint {
    pub fn new(owner: &Owner, config: &Config, standing: Standing) -> Self {
        let link = &owner.link;
        let endpoint = &link.endpoint;
        let headline = Headline::of(endpoint, &standing, UnixMillis::now());
        let Health { view, not_owed, .. } = standing.health;
        let portal = config.portal.as_ref();
        let for_setup = offered_for_setup(link, config);
        Self {
            name: view.name,
            protocol: endpoint.protocol.name,
            server_id: endpoint.server_id.clone(),
            url: endpoint.url.as_ref().map(ToString::to_string),
            has_secret: endpoint.secret().is_some(),
            secret: None,
            warning: None,
            can_rotate: link.allows(Right::Edit)
                && !matches!(endpoint.protocol.secret, SecretUse::Unused),
            settings: shown_settings(endpoint),
            carries: headline::noun(endpoint),
            headline,
            test_is_like_event: headline::is_test_like_event(endpoint),
            state: view.state,
            verified: endpoint.verified,
            owed: view.owed,
            not_owed,
            catch_up: endpoint.catch_up().map(format_span),
            last_asked_at: standing.last_call.map(Rfc3339),
            claims_by: endpoint.claim_window().map(|_| headline::player_is_found_by(endpoint)),
            changed_at: standing.changed_at.map(Rfc3339),
            can_resume: view.record.paused_by.is_some_and(|cause| cause != PauseCause::Operator)
                && link.allows(Right::Replay),
            health: EndpointRecord { pause_author: None, ..view.record },
            allow: link.rights.clone(),
            protocols: owner.choices(config),
            extra: for_setup.map(|it| it.extra.clone()).unwrap_or_default(),
            expires_at: Rfc3339(link.expires_at),
            title: portal.map(|it| it.title.clone()),
            color: portal.and_then(|it| it.color.clone()),
        }
    }
}

/// The operator's API shows what is hashed, but fixed text there may be a key of the site's.
fn shown_settings(endpoint: &Endpoint) -> Document {
    let mut shown = endpoint.masked_json();
    shown.retain(|key, value| SHOWN_KEYS.contains(&key.as_str()) && !value.is_null());
    let hashes = shown.get_mut("hashes").and_then(Value::as_object_mut);
    for hash in hashes.into_iter().flat_map(Document::values_mut) {
        if hash["of"].as_str().is_some_and(template::may_hide_key) {
            hash["of"] = MASK.into();
        }
    }
    shown
}

impl From<DeliveryHistory> for OwnersDelivery {
    fn from(whole: DeliveryHistory) -> Self {
        let DeliveryHistory { delivery, run, replayable, diagnosis, history, .. } = whole;
        Self {
            delivery,
            run,
            replayable,
            diagnosis,
            history: history.into_iter().map(Into::into).collect(),
            request: None,
        }
    }
}

impl From<AttemptRecord> for OwnersAttempt {
    fn from(record: AttemptRecord) -> Self {
        // The log's own words may name our settings, our proxy, or an address on our network.
        let error = record.diagnosis().map(|diagnosis| diagnosis.title.to_owned());
        let AttemptRecord {
            at, attempt, status, reason, status_code, duration_ms, response, ..
        } = record;
        Self { at, attempt, status, reason, status_code, duration_ms, response, error }
    }
}
