//! Messages as the rest of hookhop sees them, and their AMQP properties.

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::OwnQueue;
use crate::delivery::DeliveryId;
use crate::event::{MessageOrigin, RawMessage, unix_time};
use crate::time::UnixMillis;

/// On a source message that was moved to the held queue: where it came from.
const SOURCE_HEADER: &str = "x-hookhop-source";
/// Beside it: the delivery id of the message's `too_large` row.
const ROW_HEADER: &str = "x-hookhop-row";
const PERSISTENT: u8 = 2;

#[derive(Debug)]
pub struct IncomingMessage {
    pub raw: RawMessage,
    pub persistent: bool,
    /// A source message that came by way of the held queue. `raw.origin` names its source.
    pub forwarded: bool,
    /// The row of a forwarded message. Version 0.1 did not name it.
    pub row: Option<DeliveryId>,
    pub redelivered: bool,
}

#[derive(Debug)]
pub struct OutgoingMessage {
    pub(super) destination: Destination,
    pub(super) body: Vec<u8>,
    origin: Option<MessageOrigin>,
    row: Option<DeliveryId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Destination {
    Own(OwnQueue),
    /// Only `hookhop publish` writes to the user's queues.
    Source(String),
}

impl IncomingMessage {
    pub(super) fn new(queue: &str, is_own_queue: bool, delivery: lapin::message::Delivery) -> Self {
        let properties = &delivery.properties;
        let own_header = |name: &str| {
            let headers = properties.headers().as_ref().filter(|_| is_own_queue)?;
            Some(headers.inner().get(name)?.as_long_string()?.to_string())
        };
        let source = own_header(SOURCE_HEADER);
        let message_id = properties
            .message_id()
            .as_ref()
            .map(|id| id.as_str().trim().to_owned())
            .filter(|id| !id.is_empty());
        let at = properties
            .timestamp()
            .and_then(|at| unix_time(at as f64))
            .unwrap_or_else(UnixMillis::now);
        Self {
            persistent: *properties.delivery_mode() == Some(PERSISTENT),
            forwarded: source.is_some(),
            row: own_header(ROW_HEADER).and_then(|id| id.parse().ok()),
            redelivered: delivery.redelivered,
            raw: RawMessage {
                origin: MessageOrigin {
                    queue: source.unwrap_or_else(|| queue.to_owned()),
                    message_id,
                    at,
                },
                bytes: delivery.data,
            },
        }
    }
}

impl OutgoingMessage {
    pub fn own(queue: OwnQueue, body: Vec<u8>) -> Self {
        Self { destination: Destination::Own(queue), body, origin: None, row: None }
    }

    /// A source message, whole, with what it takes to read it later.
    pub fn forward(queue: OwnQueue, raw: RawMessage, row: Option<DeliveryId>) -> Self {
        Self { origin: Some(raw.origin), row, ..Self::own(queue, raw.bytes) }
    }

    pub fn source(queue: &str, body: Vec<u8>) -> Self {
        Self { destination: Destination::Source(queue.to_owned()), body, origin: None, row: None }
    }

    /// Always fresh ones: a copied `expiration`, `user_id`, `CC` or `x-death` would each do harm.
    pub(super) fn properties(&self) -> BasicProperties {
        let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        let Some(origin) = &self.origin else {
            return properties.with_content_type("application/json".into());
        };
        let mut headers = FieldTable::default();
        headers.insert(SOURCE_HEADER.into(), AMQPValue::LongString(origin.queue.as_str().into()));
        if let Some(row) = self.row {
            headers.insert(ROW_HEADER.into(), AMQPValue::LongString(row.to_string().into()));
        }
        let properties =
            properties.with_headers(headers).with_timestamp(origin.at.seconds().unsigned_abs());
        match origin.message_id.as_deref().and_then(|id| ShortString::try_new(id).ok()) {
            Some(id) => properties.with_message_id(id),
            None => properties,
        }
    }
}
