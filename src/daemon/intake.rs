//! A source message to its deliveries, or to the reason why it has none.

use std::sync::Arc;

use crate::config::Config;
use crate::delivery::{DeliveryId, Payload, Reason, Subject};
use crate::event::{self, Event, Parsed, Raw, Unreadable};

/// An event for more endpoints than this goes through the due queue, so that its deliveries
/// count against a prefetch window one by one.
const WIDEST_DIRECT_FAN_OUT: usize = 8;

pub enum Intake {
    Routed {
        subjects: Vec<Subject>,
        /// They move to our queues before any request.
        deferred: bool,
    },
    Unroutable {
        subject: Subject,
        reason: Reason,
        words: String,
    },
}

pub fn new_event_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

pub fn subjects(config: &Config, event: &Arc<Event>) -> Vec<Subject> {
    config
        .endpoints
        .route(event)
        .into_iter()
        .map(|endpoint| Subject::routed(endpoint.name.clone(), event.clone()))
        .collect()
}

pub fn take_in(config: &Config, raw: &Raw) -> Intake {
    let Parsed { event, minted } = match event::parse(
        raw,
        config.mapping(&raw.origin.queue),
        config.delivery.max_event_size,
        new_event_id,
    ) {
        Ok(parsed) => parsed,
        Err(why) => return unreadable(raw, &why),
    };
    let event = Arc::new(event);
    let subjects = subjects(config, &event);
    if !subjects.is_empty() {
        return Intake::Routed {
            deferred: minted || subjects.len() > WIDEST_DIRECT_FAN_OUT,
            subjects,
        };
    }
    let mut raw = raw.clone();
    // A replay reads the message again, and must find the same id.
    raw.origin.message_id = if minted { Some(event.id.clone()) } else { raw.origin.message_id };
    let server =
        event.server_id.as_ref().map(|id| format!(" for server_id {id}")).unwrap_or_default();
    let (id, words) =
        (DeliveryId::of_event(None, &event), format!("no endpoint takes {}{server}", event.name));
    let subject = Subject {
        id,
        endpoint: None,
        payload: Payload::Unrouted { raw: Arc::new(raw), event: Some(event) },
    };
    Intake::Unroutable { subject, reason: Reason::NoEndpoint, words }
}

fn unreadable(raw: &Raw, why: &Unreadable) -> Intake {
    let (reason, bytes) = match why {
        Unreadable::TooLarge(_) => (Reason::TooLarge, Vec::new()),
        _ => (Reason::Malformed, raw.bytes.clone()),
    };
    let payload =
        Payload::Unrouted { raw: Arc::new(Raw { origin: raw.origin.clone(), bytes }), event: None };
    Intake::Unroutable {
        subject: Subject { id: DeliveryId::of_unreadable(raw), endpoint: None, payload },
        reason,
        words: why.to_string(),
    }
}
