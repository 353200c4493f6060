//! An endpoint as the registry stores it: its settings, and the secrets that it must not get back.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::merge::{Document, SaveMode};

const MAX_FORMER_SECRETS: usize = 10;

/// It stands beside the settings' keys, so that it is encrypted and replicated with them.
const FORMER_SECRETS: &str = "former_secrets";

#[derive(Default, Serialize)]
pub struct Stored {
    #[serde(flatten)]
    pub settings: Document,
    /// The newest first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    former_secrets: Vec<FormerSecret>,
}

#[derive(Clone, Serialize, Deserialize)]
struct FormerSecret {
    hash: String,
    /// That may have been a slip in a form, which the next Save must be able to undo.
    was_replaced_by_put: bool,
}

fn hash(secret: &Value) -> String {
    hex::encode(&Sha256::digest(secret.as_str().unwrap_or_default())[..16])
}

impl Stored {
    pub fn from_json(json: &[u8]) -> Option<Self> {
        let mut settings: Document = serde_json::from_slice(json).ok()?;
        let former =
            settings.remove(FORMER_SECRETS).map(serde_json::from_value).transpose().ok()?;
        Some(Self { settings, former_secrets: former.unwrap_or_default() })
    }

    /// The same endpoint with other settings. A sync ends no secret for good, so that a right export can undo a wrong one.
    pub fn with(&self, settings: Document, mode: SaveMode) -> Self {
        let mut former_secrets = self.former_secrets.clone();
        if let Some((old, new)) = self.settings.get("secret").zip(settings.get("secret"))
            && old != new
            && mode != SaveMode::Sync
        {
            former_secrets.retain(|former| former.hash != hash(new));
            let was_replaced_by_put = mode == SaveMode::Replace;
            former_secrets.insert(0, FormerSecret { hash: hash(old), was_replaced_by_put });
            former_secrets.truncate(MAX_FORMER_SECRETS);
        }
        Self { settings, former_secrets }
    }

    /// Whether this secret, given in this way, is most likely from a copy that is out of date.
    pub fn is_stale(&self, secret: &Value, mode: SaveMode) -> bool {
        let counts = |former: &&FormerSecret| match mode {
            SaveMode::Sync => true,
            SaveMode::Replace => !former.was_replaced_by_put,
            SaveMode::Patch | SaveMode::PatchOrCreate => false,
        };
        self.settings.get("secret").is_some_and(|present| present != secret)
            && self.former_secrets.iter().filter(counts).any(|former| former.hash == hash(secret))
    }
}
