//! A source message to its deliveries, and to the reason why it lacks any.

use std::sync::Arc;

use crate::broker::OwnQueue;
use crate::config::Config;
use crate::delivery::{Delivery, DeliveryId, Payload, Reason};
use crate::event::{self, Event, EventLabels, ParseError, ParsedEvent, RawMessage};

/// Which kind of queue a message came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum QueueRole {
    Source,
    Due,
    /// Safety copies, which never wait for a lane.
    Recheck,
}

impl QueueRole {
    pub fn own_queue(self) -> Option<OwnQueue> {
        match self {
            Self::Source => None,
            Self::Due => Some(OwnQueue::DUE),
            Self::Recheck => Some(OwnQueue::Recheck),
        }
    }
}

#[derive(Default)]
pub struct Routed {
    /// `None` if the message cannot be read.
    pub event: Option<Arc<Event>>,
    pub endpoints: usize,
    /// The row that keeps the message for a replay.
    pub skip: Option<Skip>,
}

pub struct Skip {
    pub delivery: Delivery,
    pub reason: Reason,
    pub words: String,
}

/// Whether hookhop has had this message before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Receipt {
    First,
    /// The broker has handed it out before, and it was not acked.
    Redelivery,
    /// It comes from this skipped row.
    ReplayOf(DeliveryId),
}

pub fn new_event_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn deliveries(config: &Config, event: &Arc<Event>) -> Vec<Delivery> {
    config
        .endpoints
        .route(event)
        .into_iter()
        .map(|endpoint| Delivery::routed(endpoint.name.clone(), event.clone()))
        .collect()
}

/// `generate_id` supplies an id for an event that has none.
pub fn route(
    config: &Config,
    raw: &RawMessage,
    receipt: Receipt,
    generate_id: impl FnOnce() -> String,
) -> Routed {
    let mapping = config.mapping(&raw.origin.queue);
    let ParsedEvent { event, id_is_generated } =
        match event::parse(raw, mapping, config.delivery.max_event_size, generate_id) {
            Ok(parsed) => parsed,
            Err(why) => {
                let labels = event::readable_labels(raw, mapping, config.delivery.max_event_size);
                return Routed {
                    skip: Some(unreadable(raw, &why, labels, receipt)),
                    ..Routed::default()
                };
            }
        };
    for warning in &event.warnings {
        tracing::warn!(event = event.name, event_id = event.id, "{warning}");
    }
    let event = Arc::new(event);
    let endpoints = config.endpoints.route(&event).len();
    let must_keep = endpoints == 0 || config.endpoints.lacks_own_endpoint(&event);
    let skip = must_keep.then(|| unrouted(raw, event.clone(), id_is_generated, endpoints));
    Routed { event: Some(event), endpoints, skip }
}

impl Routed {
    /// `config` is the one that routed it.
    pub fn deliveries(&self, config: &Config) -> Vec<Delivery> {
        self.event.as_ref().map(|event| deliveries(config, event)).unwrap_or_default()
    }
}

fn unrouted(
    raw: &RawMessage,
    event: Arc<Event>,
    id_is_generated: bool,
    general_endpoints: usize,
) -> Skip {
    let mut raw = raw.clone();
    if id_is_generated {
        // A replay reads the message again, and must find the same id.
        raw.origin.message_id = Some(event.id.clone());
    }
    let server =
        event.server_id.as_ref().map(|id| format!(" for server_id {id}")).unwrap_or_default();
    let but = if general_endpoints > 0 { ", apart from general ones" } else { "" };
    let words = format!("no endpoint takes {}{server}{but}", event.name);
    let delivery = Delivery {
        id: DeliveryId::of_event(None, &event),
        endpoint: None,
        payload: Payload::Unrouted { raw: Arc::new(raw), event: Some(event), labels: None },
    };
    Skip { delivery, reason: Reason::NoEndpoint, words }
}

fn unreadable(raw: &RawMessage, why: &ParseError, labels: EventLabels, receipt: Receipt) -> Skip {
    let (reason, bytes) = match why {
        ParseError::TooLarge(_) => (Reason::TooLarge, Vec::new()),
        _ => (Reason::Malformed, raw.bytes.clone()),
    };
    let has_id = raw.origin.message_id.is_some();
    let id = match receipt {
        Receipt::ReplayOf(row) => row,
        _ if has_id => DeliveryId::of_unreadable(raw),
        // Equal bytes may be two events.
        _ => DeliveryId::random(),
    };
    let mut words = why.to_string();
    if receipt == Receipt::Redelivery && !has_id {
        words += " (redelivered: an earlier row may be this same message)";
    }
    let payload = Payload::Unrouted {
        raw: Arc::new(RawMessage { origin: raw.origin.clone(), bytes }),
        event: None,
        labels: Some(labels.into()),
    };
    Skip { delivery: Delivery { id, endpoint: None, payload }, reason, words }
}
