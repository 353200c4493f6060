//! Messages as the rest of hookhop sees them, and their AMQP properties.

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::OwnQueue;
use crate::event::{Origin, Raw, unix_time};
use crate::time::Millis;

/// On a source message that was moved to the held queue: where it came from.
const SOURCE_HEADER: &str = "x-hookhop-source";
const PERSISTENT: u8 = 2;

#[derive(Debug)]
pub struct Incoming {
    pub raw: Raw,
    pub persistent: bool,
    /// A source message that came by way of the held queue. `raw.origin` names its source.
    pub forwarded: bool,
}

#[derive(Debug)]
pub struct Outgoing {
    pub(super) destination: Destination,
    pub(super) body: Vec<u8>,
    origin: Option<Origin>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    Own(OwnQueue),
    /// Only `hookhop publish` writes to the user's queues.
    Source(String),
}

impl Incoming {
    pub(super) fn new(
        queue: &str,
        is_own_queue: bool,
        properties: &BasicProperties,
        bytes: Vec<u8>,
    ) -> Self {
        let header = properties
            .headers()
            .as_ref()
            .filter(|_| is_own_queue)
            .and_then(|headers| headers.inner().get(SOURCE_HEADER));
        let source = header.and_then(AMQPValue::as_long_string).map(ToString::to_string);
        let message_id = properties
            .message_id()
            .as_ref()
            .map(|id| id.as_str().trim().to_owned())
            .filter(|id| !id.is_empty());
        let at =
            properties.timestamp().and_then(|at| unix_time(at as f64)).unwrap_or_else(Millis::now);
        Self {
            persistent: *properties.delivery_mode() == Some(PERSISTENT),
            forwarded: source.is_some(),
            raw: Raw {
                origin: Origin {
                    queue: source.unwrap_or_else(|| queue.to_owned()),
                    message_id,
                    at,
                },
                bytes,
            },
        }
    }
}

impl Outgoing {
    pub fn own(queue: OwnQueue, body: Vec<u8>) -> Self {
        Self { destination: Destination::Own(queue), body, origin: None }
    }

    /// A source message, whole, with what it takes to read it later.
    pub fn forward(queue: OwnQueue, raw: Raw) -> Self {
        Self { origin: Some(raw.origin), ..Self::own(queue, raw.bytes) }
    }

    pub fn source(queue: &str, body: Vec<u8>) -> Self {
        Self { destination: Destination::Source(queue.to_owned()), body, origin: None }
    }

    /// Always fresh ones: a copied `expiration`, `user_id`, `CC` or `x-death` would each do harm.
    pub(super) fn properties(&self) -> BasicProperties {
        let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        let Some(origin) = &self.origin else {
            return properties.with_content_type("application/json".into());
        };
        let mut headers = FieldTable::default();
        headers.insert(SOURCE_HEADER.into(), AMQPValue::LongString(origin.queue.as_str().into()));
        let properties =
            properties.with_headers(headers).with_timestamp(origin.at.seconds().unsigned_abs());
        match origin.message_id.as_deref().and_then(|id| ShortString::try_new(id).ok()) {
            Some(id) => properties.with_message_id(id),
            None => properties,
        }
    }
}
