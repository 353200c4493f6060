//! A delivery's id, which is the same in any log.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::event::{Event, Kind, RawMessage};

/// 96 bits of SHA-256, shown as hex. How it is derived is part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(into = "String", try_from = "String")]
#[schema(value_type = String)]
pub struct DeliveryId([u8; 12]);

impl DeliveryId {
    /// `endpoint` is `None` for an event that matched none.
    pub fn of_event(endpoint: Option<&str>, event: &Event) -> Self {
        let [name, id, token] = event.duplicate_key();
        match endpoint {
            _ if event.is_test() => Self::random(),
            Some(endpoint) => Self::derive(["event", endpoint, name, id, token].map(str::as_bytes)),
            None => {
                let server = event.server_id.as_deref().unwrap_or_default();
                Self::derive(["unrouted", server, name, id, token].map(str::as_bytes))
            }
        }
    }

    /// For an event whose usual id belongs to an event of the server that had this name before.
    pub fn after_handover(self, server_id: &str) -> Self {
        Self::derive([b"handover", &self.0, server_id.as_bytes()])
    }

    pub fn of_unreadable(raw: &RawMessage) -> Self {
        let message_id = raw.origin.message_id.as_deref().unwrap_or_default();
        Self::derive([
            b"unreadable",
            raw.origin.queue.as_bytes(),
            message_id.as_bytes(),
            &raw.bytes,
        ])
    }

    /// Shared by the steps of one referral to one endpoint, which go out in order.
    pub fn of_sequence(endpoint: &str, event: &Event) -> Option<Self> {
        let Kind::Referral(referral) = &event.kind else { return None };
        (!referral.test)
            .then(|| Self::derive(["sequence", endpoint, &referral.token].map(str::as_bytes)))
    }

    /// The id for the event in this row's message, if that has none.
    pub fn as_event_id(self) -> String {
        let digest = Sha256::digest(self.0);
        let bytes = std::array::from_fn(|index| digest[index]);
        uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
    }

    pub fn bytes(self) -> [u8; 12] {
        self.0
    }

    pub fn random() -> Self {
        Self::derive([uuid::Uuid::new_v4().as_bytes()])
    }

    fn derive<const N: usize>(parts: [&[u8]; N]) -> Self {
        let mut hash = Sha256::new();
        for part in parts {
            // The length keeps ("ab", "c") apart from ("a", "bc").
            hash.update((part.len() as u64).to_be_bytes());
            hash.update(part);
        }
        let digest = hash.finalize();
        Self(std::array::from_fn(|index| digest[index]))
    }
}

impl fmt::Display for DeliveryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = [0; 24];
        hex::encode_to_slice(self.0, &mut digits).map_err(|_| fmt::Error)?;
        f.pad(str::from_utf8(&digits).map_err(|_| fmt::Error)?)
    }
}

impl FromStr for DeliveryId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

impl From<DeliveryId> for String {
    fn from(id: DeliveryId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for DeliveryId {
    type Error = hex::FromHexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
