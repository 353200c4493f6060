//! Messages as the rest of hookhop sees them, and their AMQP properties.

use lapin::BasicProperties;
use lapin::types::{AMQPValue, FieldTable, ShortString};

use super::OwnQueue;
use crate::delivery::DeliveryId;
use crate::event::{HEADER_PREFIX, MessageOrigin, RawMessage};
use crate::time::UnixMillis;

/// On a source message that was moved to the held queue: where it came from.
const SOURCE_HEADER: &str = "x-hookhop-source";
/// Beside it: the delivery id of the message's `too_large` row.
const ROW_HEADER: &str = "x-hookhop-row";
/// Beside them, each of its properties is a header whose name starts with this.
const PROPERTY_HEADER: &str = "x-hookhop-property-";
/// All of a message's properties must fit one frame when it is moved.
const MAX_HEADERS: usize = 100;
const MAX_FORWARDED_BYTES: usize = 64 << 10;
const JSON: &str = "application/json";
const PERSISTENT: u8 = 2;

#[derive(Debug)]
pub struct IncomingMessage {
    pub raw: RawMessage,
    pub persistent: bool,
    /// A source message that came by way of the held queue. `raw.origin` names its source.
    pub forwarded: bool,
    /// The row of a forwarded message. Builds that wrote log format 1 did not name it.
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
        let mut origin = MessageOrigin::new(source.as_deref().unwrap_or(queue), UnixMillis::now());
        if !is_own_queue {
            origin.set_property("routing_key".into(), delivery.routing_key.as_str());
            origin.set_property("exchange".into(), delivery.exchange.as_str());
        }
        if !is_own_queue || source.is_some() {
            read_properties(properties, is_own_queue, &mut origin);
        }
        Self {
            persistent: *properties.delivery_mode() == Some(PERSISTENT),
            forwarded: source.is_some(),
            row: own_header(ROW_HEADER).and_then(|id| id.parse().ok()),
            redelivered: delivery.redelivered,
            raw: RawMessage { origin, bytes: delivery.data },
        }
    }
}

fn read_properties(properties: &BasicProperties, is_forwarded: bool, origin: &mut MessageOrigin) {
    let named = [
        ("message_id", properties.message_id()),
        ("type", properties.kind()),
        ("correlation_id", properties.correlation_id()),
        ("app_id", properties.app_id()),
        ("content_type", properties.content_type()),
        ("content_encoding", properties.content_encoding()),
    ];
    for (name, value) in named {
        if let Some(value) = value {
            origin.set_property(name.into(), value.as_str());
        }
    }
    if let Some(seconds) = properties.timestamp() {
        origin.set_property("timestamp".into(), &seconds.to_string());
    }
    let headers = properties.headers().iter().flat_map(FieldTable::inner);
    for (name, value) in headers.take(MAX_HEADERS) {
        let name = match is_forwarded {
            true => name.as_str().strip_prefix(PROPERTY_HEADER).map(str::to_owned),
            false => Some(format!("{HEADER_PREFIX}{name}")),
        };
        if let Some((name, value)) = name.zip(as_text(value)) {
            origin.set_property(name, &value);
        }
    }
}

fn as_text(value: &AMQPValue) -> Option<String> {
    let of_bytes = |bytes: &[u8]| Some(super::repair::as_text(bytes).into_owned());
    let value: &dyn ToString = match value {
        AMQPValue::LongString(text) => return of_bytes(text.as_bytes()),
        AMQPValue::ByteArray(bytes) => return of_bytes(bytes.as_slice()),
        AMQPValue::ShortString(text) => text,
        AMQPValue::Boolean(flag) => flag,
        AMQPValue::ShortShortInt(number) => number,
        AMQPValue::ShortShortUInt(number) => number,
        AMQPValue::ShortInt(number) => number,
        AMQPValue::ShortUInt(number) => number,
        AMQPValue::LongInt(number) => number,
        AMQPValue::LongUInt(number) => number,
        AMQPValue::LongLongInt(number) => number,
        AMQPValue::Timestamp(number) => number,
        AMQPValue::Float(number) => number,
        AMQPValue::Double(number) => number,
        _ => return None,
    };
    Some(value.to_string())
}

impl OutgoingMessage {
    pub fn own(queue: OwnQueue, body: Vec<u8>) -> Self {
        Self { destination: Destination::Own(queue), body, origin: None, row: None }
    }

    /// A source message, whole, with what it takes to read it later.
    pub fn forward(queue: OwnQueue, raw: RawMessage, row: Option<DeliveryId>) -> Self {
        Self { origin: Some(raw.origin), row, ..Self::own(queue, raw.bytes) }
    }

    /// To the queue in `raw`'s origin, with its properties.
    pub fn source(raw: RawMessage) -> Self {
        let destination = Destination::Source(raw.origin.queue.clone());
        Self { destination, body: raw.bytes, origin: Some(raw.origin), row: None }
    }

    /// The exchange and the routing key, for a source message that is to go through an exchange.
    pub(super) fn route(&self) -> Option<[&str; 2]> {
        let origin =
            self.origin.as_ref().filter(|_| matches!(self.destination, Destination::Source(_)))?;
        Some([origin.property("exchange")?, origin.property("routing_key").unwrap_or_default()])
    }

    /// Always fresh ones: a copied `expiration`, `user_id`, `CC` or `x-death` would each do harm.
    pub(super) fn properties(&self) -> BasicProperties {
        let properties = BasicProperties::default().with_delivery_mode(PERSISTENT);
        let Some(origin) = &self.origin else {
            return properties.with_content_type(JSON.into());
        };
        let mut properties = match self.destination {
            Destination::Own(_) => self.forwarding(properties, origin),
            Destination::Source(_) => as_given(properties, origin),
        };
        if let Some(id) = origin.message_id.as_deref().and_then(|id| ShortString::try_new(id).ok())
        {
            properties = properties.with_message_id(id);
        }
        properties
    }

    fn forwarding(&self, properties: BasicProperties, origin: &MessageOrigin) -> BasicProperties {
        let mut headers = FieldTable::default();
        add_header(&mut headers, SOURCE_HEADER, &origin.queue);
        if let Some(row) = self.row {
            add_header(&mut headers, ROW_HEADER, &row.to_string());
        }
        let mut bytes = 0;
        for (name, value) in &origin.properties {
            bytes += PROPERTY_HEADER.len() + name.len() + value.len();
            if bytes < MAX_FORWARDED_BYTES {
                add_header(&mut headers, &format!("{PROPERTY_HEADER}{name}"), value);
            }
        }
        properties.with_headers(headers).with_timestamp(origin.at.seconds().unsigned_abs())
    }
}

fn as_given(mut properties: BasicProperties, origin: &MessageOrigin) -> BasicProperties {
    properties = properties.with_content_type(JSON.into());
    let mut headers = FieldTable::default();
    for (name, value) in &origin.properties {
        if let Some(header) = name.strip_prefix(HEADER_PREFIX) {
            add_header(&mut headers, header, value);
        }
        let Ok(value) = ShortString::try_new(value.as_str()) else { continue };
        properties = match name.as_str() {
            "type" => properties.with_type(value),
            "correlation_id" => properties.with_correlation_id(value),
            "app_id" => properties.with_app_id(value),
            "content_type" => properties.with_content_type(value),
            "content_encoding" => properties.with_content_encoding(value),
            "timestamp" => properties.with_timestamp(origin.at.seconds().unsigned_abs()),
            _ => properties,
        };
    }
    properties.with_headers(headers)
}

fn add_header(headers: &mut FieldTable, name: &str, value: &str) {
    if let Ok(name) = ShortString::try_new(name) {
        headers.insert(name, AMQPValue::LongString(value.into()));
    }
}
