//! An endpoint's settings as they may be shown: with every default, and with no secret.

use std::path::PathBuf;

use serde_json::{Value, json};

use super::settings::Endpoint;
use crate::protocol::options::may_be_key;
use crate::secret::MASK;
use crate::time::format_span;

impl Endpoint {
    /// With its `name` and its `source`.
    pub fn masked_json(&self) -> serde_json::Map<String, Value> {
        let more = [("name", json!(self.name)), ("source", json!(self.source))];
        self.masked_settings()
            .into_iter()
            .chain(more)
            .map(|(key, value)| (key.to_owned(), value))
            .collect()
    }

    /// By the config's keys. What is not set is null.
    pub fn masked_settings(&self) -> Vec<(&'static str, Value)> {
        let path = |path: Option<&PathBuf>| json!(path.map(|path| path.to_string_lossy()));
        let client = self.client_certificate.as_ref();
        let gaps: Vec<_> = self.schedule.gaps().iter().copied().map(format_span).collect();
        vec![
            ("protocol", json!(self.protocol.name)),
            ("server_id", json!(self.server_id)),
            ("url", json!(self.url.as_ref().map(ToString::to_string))),
            ("secret", json!(self.secret.as_ref().map(|_| MASK))),
            ("previous_secret", json!(self.previous_secret.as_ref().map(|_| MASK))),
            ("previous_secret_until", json!(self.previous_secret_until.map(|at| at.to_string()))),
            ("key_id", json!(self.key_id)),
            ("webhook_id", json!(self.webhook_id)),
            ("service_name", json!(self.options.service_name)),
            ("public_key", json!(self.options.public_key.as_deref().map(|(text, _)| text))),
            ("method", json!(self.options.method.map(|method| method.to_string()))),
            (
                "params",
                self.options
                    .params
                    .iter()
                    .map(|(name, text)| (name.clone(), if may_be_key(text) { MASK } else { text }))
                    .collect(),
            ),
            ("expect", json!(self.options.expect)),
            ("message", json!(self.options.message)),
            ("verified", json!(self.verified)),
            ("events", json!(self.events)),
            ("timeout", json!(format_span(self.timeout))),
            ("concurrency", json!(self.limits.concurrency)),
            ("rate_limit", json!(self.rate_limit)),
            ("honor_retry_after", json!(self.honor_retry_after)),
            ("pause_after_failures", json!(self.pause_after_failures)),
            ("probe", json!(self.probe.map(format_span))),
            ("headers", self.headers.iter().map(|(name, _)| (name.clone(), MASK)).collect()),
            ("ca_file", path(self.ca_file.as_ref())),
            ("ca_pem", json!(self.ca_pem)),
            ("client_cert_file", path(client.map(|(chain, _)| chain))),
            ("client_key_file", path(client.map(|(_, key)| key))),
            ("schedule", json!(gaps)),
        ]
    }
}
