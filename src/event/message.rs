//! A message before it is read.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::times;
use crate::time::UnixMillis;

/// The AMQP properties that a source's `fields` and `publish --property` can name.
pub const NAMED_PROPERTIES: [&str; 9] = [
    "routing_key",
    "exchange",
    "type",
    "message_id",
    "correlation_id",
    "timestamp",
    "app_id",
    "content_type",
    "content_encoding",
];
/// A header's name among the properties starts with this.
pub const HEADER_PREFIX: &str = "header/";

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
    /// The other named properties, and the headers.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub properties: BTreeMap<String, String>,
}

impl MessageOrigin {
    pub fn new(queue: &str, arrival: UnixMillis) -> Self {
        Self { queue: queue.to_owned(), message_id: None, at: arrival, properties: BTreeMap::new() }
    }

    /// A header that may be a credential is left out, since a skipped message is kept in the log.
    pub fn set_property(&mut self, name: String, value: &str) {
        const CREDENTIALS: [&str; 6] =
            ["authorization", "password", "secret", "apikey", "accesstoken", "cookie"];
        let value = value.trim();
        let is_credential = name.strip_prefix(HEADER_PREFIX).is_some_and(|header| {
            let header = header.to_ascii_lowercase().replace(['-', '_'], "");
            CREDENTIALS.iter().any(|word| header.contains(word))
        });
        if value.is_empty() || is_credential {
            return;
        }
        let is_timestamp = name == "timestamp";
        if name == "message_id" {
            self.message_id = Some(value.to_owned());
        } else {
            self.properties.insert(name, value.to_owned());
        }
        if is_timestamp {
            self.at = self.timestamp().unwrap_or(self.at);
        }
    }

    /// The AMQP timestamp, if it is a usable one.
    pub fn timestamp(&self) -> Option<UnixMillis> {
        times::of_text(self.properties.get("timestamp")?).filter(|at| *at >= times::YEAR_2000)
    }

    /// A header's name may be in any letter case.
    pub fn property(&self, name: &str) -> Option<&str> {
        if name == "message_id" {
            return self.message_id.as_deref();
        }
        let in_any_case = || {
            let mut all = self.properties.iter();
            all.find(|(other, _)| other.eq_ignore_ascii_case(name)).map(|(_, value)| value)
        };
        self.properties.get(name).or_else(in_any_case).map(String::as_str)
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
