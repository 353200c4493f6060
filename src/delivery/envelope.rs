//! The format of the messages in our own queues. They carry no URL and no secret.

use serde::{Deserialize, Serialize};

use super::{Delivery, Progress};

pub const VERSION: u64 = 1;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    #[serde(flatten)]
    pub progress: Progress,
    #[serde(flatten)]
    pub delivery: Delivery,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum EnvelopeError {
    #[error("it has format version {0}, and this hookhop reads up to {VERSION}")]
    Newer(u64),
    #[error("it is not a hookhop message ({0})")]
    Foreign(String),
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u64,
    #[serde(flatten)]
    rest: T,
}

impl Envelope {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(&Versioned { version: VERSION, rest: self })
            .expect("every key is a string")
    }

    pub fn open(bytes: &[u8]) -> Result<Self, EnvelopeError> {
        let foreign = |error: serde_json::Error| EnvelopeError::Foreign(error.to_string());
        match serde_json::from_slice::<Versioned<Self>>(bytes) {
            Ok(Versioned { version: VERSION, rest }) => Ok(rest),
            Ok(Versioned { version, .. }) => Err(EnvelopeError::Newer(version)),
            Err(error) => match serde_json::from_slice::<Versioned<()>>(bytes) {
                Ok(Versioned { version, .. }) if version > VERSION => {
                    Err(EnvelopeError::Newer(version))
                }
                _ => Err(foreign(error)),
            },
        }
    }
}
