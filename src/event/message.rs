//! A message before it is read.

use serde::{Deserialize, Serialize};

use crate::time::UnixMillis;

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
