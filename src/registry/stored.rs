//! An endpoint as the registry stores it: its settings, and the secrets that it must not get back.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::merge::Document;

const MAX_FORMER_SECRETS: usize = 10;

#[derive(Default, Serialize, Deserialize)]
pub struct Stored {
    #[serde(flatten)]
    pub settings: Document,
    /// Hashes of the secrets that were rotated away, the newest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    former_secrets: Vec<String>,
}

fn hash(secret: &Value) -> String {
    hex::encode(&Sha256::digest(secret.as_str().unwrap_or_default())[..16])
}

impl Stored {
    /// The same endpoint with other settings.
    pub fn with(&self, settings: Document) -> Self {
        Self { settings, former_secrets: self.former_secrets.clone() }
    }

    /// As [`Self::with`], where a new secret is meant to end the present one.
    pub fn rotated_to(&self, settings: Document) -> Self {
        let mut new = self.with(settings);
        if let Some((old, secret)) = self.settings.get("secret").zip(new.settings.get("secret"))
            && old != secret
        {
            new.former_secrets.retain(|former| *former != hash(secret));
            new.former_secrets.insert(0, hash(old));
            new.former_secrets.truncate(MAX_FORMER_SECRETS);
        }
        new
    }

    pub fn has_rotated_away(&self, secret: &Value) -> bool {
        !self.former_secrets.is_empty()
            && self.settings.get("secret").is_some_and(|present| present != secret)
            && self.former_secrets.contains(&hash(secret))
    }
}
