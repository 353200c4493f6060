//! All that an owner is shown. Each field is listed here, so that nothing meant for the operator
//! reaches the portal by being added elsewhere.

use serde::Serialize;

use crate::config::Config;
use crate::delivery::diagnosis::Diagnosis;
use crate::delivery::{PauseCause, Reason, Status};
use crate::manage::overview::{EndpointState, EndpointView};
use crate::protocol::EventKinds;
use crate::registry::{Link, Right};
use crate::store::{AttemptRecord, DeliveryHistory, DeliveryRecord, EndpointRecord, Rfc3339};
use crate::time::UnixMillis;

#[derive(Serialize)]
pub struct OwnersEndpoint {
    name: String,
    protocol: &'static str,
    server_id: Option<String>,
    url: Option<String>,
    has_secret: bool,
    /// Whether events are arriving, in one sentence.
    summary: String,
    state: EndpointState,
    diagnosis: Option<Diagnosis>,
    #[serde(flatten)]
    health: EndpointRecord,
    /// When the server last asked for its votes, if it claims them.
    last_asked_at: Option<Rfc3339>,
    can_resume: bool,
    allow: Vec<Right>,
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
    pub fn new(
        link: &Link,
        config: &Config,
        view: EndpointView,
        diagnosis: Option<Diagnosis>,
        last_call: Option<UnixMillis>,
    ) -> Self {
        let endpoint = &link.endpoint;
        let things = match endpoint.protocol.carries {
            EventKinds::Votes => "Votes",
            EventKinds::Referrals => "Referrals",
            EventKinds::Anything => "Events",
        };
        let is_claim = endpoint.claim_window().is_some();
        let last_asked_at = last_call.map(Rfc3339);
        let summary = match (view.state, &diagnosis) {
            (EndpointState::Healthy, Some(diagnosis)) => {
                format!("{things} may not be arriving: {}.", diagnosis.title)
            }
            (_, Some(diagnosis)) => format!("{things} are not arriving: {}.", diagnosis.title),
            _ if is_claim && last_asked_at.is_some() => {
                "Your server is asking for its votes.".into()
            }
            _ if is_claim => "Votes wait here until your server asks for them.".into(),
            (EndpointState::Idle, None) => "Nothing has been sent to this server yet.".into(),
            (_, None) => format!("{things} are arriving."),
        };
        let portal = config.portal.as_ref();
        Self {
            name: view.name,
            protocol: endpoint.protocol.name,
            server_id: endpoint.server_id.clone(),
            url: endpoint.url.as_ref().map(ToString::to_string),
            has_secret: endpoint.secret().is_some(),
            summary,
            state: view.state,
            diagnosis,
            last_asked_at,
            can_resume: view.record.paused_by.is_some_and(|cause| cause != PauseCause::Operator)
                && link.rights.contains(&Right::Replay),
            health: EndpointRecord { pause_author: None, ..view.record },
            allow: link.rights.clone(),
            expires_at: Rfc3339(link.expires_at),
            title: portal.map(|it| it.title.clone()),
            color: portal.and_then(|it| it.color.clone()),
        }
    }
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
