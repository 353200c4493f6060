//! Why a replay may send nothing for now. A forecast and a replay's result both say so. No I/O.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::config::Config;
use crate::delivery::diagnosis::Code;
use crate::delivery::{Admission, Payload, Reason};
use crate::endpoint::Endpoint;
use crate::engine::intake::routing::{self, Receipt};
use crate::event::Event;
use crate::store::StoredDelivery;

/// How many deliveries are not sent now, by the diagnosis code of the cause.
#[derive(Default, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(value_type = BTreeMap<String, usize>)]
pub struct HeldBack(pub BTreeMap<Code, usize>);

impl HeldBack {
    pub fn add(&mut self, obstacle: Option<Code>) {
        if let Some(code) = obstacle {
            *self.0.entry(code).or_default() += 1;
        }
    }

    pub fn merge(&mut self, other: Self) {
        for (code, count) in other.0 {
            *self.0.entry(code).or_default() += count;
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// What would keep this delivery from being sent if it were replayed now. `protocol` is that of
/// its last request.
pub fn obstacle(
    config: &Config,
    row: &StoredDelivery,
    protocol: Option<&str>,
    is_paused: impl Fn(&str) -> bool,
) -> Option<Code> {
    let endpoints = &config.endpoints;
    let at = |endpoint: &Endpoint, event: &Event| match endpoint.admission(event) {
        Admission::Refuse(Reason::NotVerified, _) => Some(Code::NotVerified),
        Admission::Refuse(..) => Some(Code::NotConfigured),
        Admission::GiveUp(_) => Some(Code::NoUsername),
        Admission::Reject(code, _) => Some(code),
        _ => is_paused(&endpoint.name).then_some(Code::Paused),
    };
    match &row.delivery.payload {
        Payload::Event(event) => {
            let successor = || endpoints.successors(event, protocol).first().copied();
            match endpoints.receiver_of(&row.delivery).or_else(successor) {
                Some(endpoint) => at(endpoint, event),
                None => Some(Code::EndpointRemoved),
            }
        }
        Payload::Unrouted { raw, .. } => {
            let id = row.delivery.id;
            let routed = routing::route(config, raw, Receipt::ReplayOf(id), || id.as_event_id());
            match &routed.skip {
                Some(skip) if skip.reason == Reason::NoEndpoint => Some(Code::NoEndpoint),
                Some(_) => Some(Code::Malformed),
                None => {
                    let first = routed.deliveries(config).into_iter().next()?;
                    at(endpoints.receiver_of(&first)?, first.event()?)
                }
            }
        }
    }
}
