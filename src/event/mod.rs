//! Bytes to a typed event, or a reason why not. No I/O.

mod fields;
pub mod json;
mod other;
mod referral;
#[cfg(test)]
pub mod tests;
pub mod unpack;
mod vote;

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

pub use fields::{FIELD_NAMES, FieldMapping, normal_id, unix_time};
pub use other::Other;
pub use referral::{Referral, Stage};
pub use vote::Vote;

use crate::text::EncodingError;
use crate::time::UnixMillis;
use fields::Fields;

/// Names that start with this are hookhop's own alerts.
pub const ALERT_PREFIX: &str = "hookhop.";

/// A message as it came from a source queue.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RawMessage {
    #[serde(flatten)]
    pub origin: MessageOrigin,
    #[serde(with = "base64_bytes")]
    pub bytes: Vec<u8>,
}

/// What the broker knew of a message besides its body.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MessageOrigin {
    pub queue: String,
    pub message_id: Option<String>,
    /// The AMQP timestamp, else when we first saw the message.
    pub at: UnixMillis,
}

/// The serde form of these types is stored, in our queues and in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub name: String,
    pub id: String,
    /// The event's own time, else its arrival.
    pub at: UnixMillis,
    pub server_id: Option<String>,
    pub kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Vote(Vote),
    Referral(Referral),
    Other(Other),
}

#[derive(Debug)]
pub struct ParsedEvent {
    pub event: Event,
    /// The message had no id, so a redelivery of it would not be recognised.
    pub id_is_generated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the message is larger than {0} bytes; raise delivery.max_event_size")]
    TooLarge(usize),
    #[error("the message is empty; publish a JSON object")]
    Empty,
    #[error("the message is compressed, but the stream is damaged or cut short")]
    Compression,
    #[error("cannot read the message: {0}")]
    Encoding(#[from] EncodingError),
    #[error("the message is not JSON: {0}")]
    Json(String),
    #[error("the message is {0}; publish one JSON object for each event")]
    NotAnObject(&'static str),
    #[error("the message is nested more than {} levels deep", json::MAX_DEPTH)]
    TooDeep,
    #[error("the message names no event; add `event` or `type`, or set sources.default_event")]
    Unnamed,
    #[error("`{0}` is missing or empty; add it, or point sources.fields at it")]
    Missing(&'static str),
    #[error("`{0}` appears twice with different values")]
    Repeated(String),
    #[error("`{field}` is {found}, but must be {expected}")]
    Invalid { field: &'static str, found: String, expected: &'static str },
}

/// Reads a source message. `mint` supplies an id for an event that has none.
pub fn parse(
    raw: &RawMessage,
    mapping: &FieldMapping,
    max_size: usize,
    generate_id: impl FnOnce() -> String,
) -> Result<ParsedEvent, ParseError> {
    let text = unpack::json_text(&raw.bytes, max_size)?;
    let fields = Fields::read(&text, mapping)?;
    let name = fields.event_name()?;
    let known =
        if fields.text("content_type")?.is_some() { String::new() } else { name.to_lowercase() };
    let event = if vote::NAMES.contains(&known.as_str()) {
        vote::read(known, &fields, raw.origin.at)?
    } else if let Ok(stage) = known.parse() {
        referral::read(stage, &fields, raw.origin.at)?
    } else {
        return other::read(name, &fields, &raw.origin, generate_id);
    };
    Ok(ParsedEvent { event, id_is_generated: false })
}

impl Event {
    /// A test is never a duplicate.
    pub fn is_test(&self) -> bool {
        match &self.kind {
            Kind::Vote(_) => self.name == vote::TEST,
            Kind::Referral(referral) => referral.test,
            Kind::Other(_) => false,
        }
    }

    pub fn is_alert(&self) -> bool {
        self.name.starts_with(ALERT_PREFIX)
    }

    /// The player that an operator would search for.
    pub fn username(&self) -> Option<&str> {
        match &self.kind {
            Kind::Vote(vote) => vote.username.as_deref(),
            Kind::Referral(referral) => referral.referee_identity.as_deref(),
            Kind::Other(other) => other.username.as_deref(),
        }
    }

    /// Two events are duplicates when this is equal.
    pub fn duplicate_key(&self) -> [&str; 3] {
        let token = match &self.kind {
            Kind::Referral(referral) => referral.token.as_str(),
            _ => "",
        };
        [&self.name, &self.id, token]
    }

    /// The event's content as JSON: the contract's body for a vote or a referral, else `data`.
    /// `sent_at` is a vote's `timestamp`.
    pub fn data(&self, sent_at: UnixMillis) -> Cow<'_, str> {
        match &self.kind {
            Kind::Vote(vote) => vote.body(self, sent_at).into(),
            Kind::Referral(referral) => referral.body(self).into(),
            Kind::Other(other) => other.data.as_str().into(),
        }
    }
}

mod base64_bytes {
    use base64::prelude::{BASE64_STANDARD, Engine};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub fn serialize<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&BASE64_STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<u8>, D::Error> {
        BASE64_STANDARD.decode(String::deserialize(deserializer)?).map_err(Error::custom)
    }
}
