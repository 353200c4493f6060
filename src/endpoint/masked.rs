//! An endpoint's secrets, and its settings as they may be shown: with every default, and masked.

use std::time::Duration;

use serde_json::{Map, Value as Json, json};

use super::keys;
use super::settings::Endpoint;
use crate::event::Event;
use crate::protocol::key::{Key, Kind, Value};
use crate::protocol::template;
use crate::secret::{MASK, Masker, basic_credentials, is_token};
use crate::time::format_span;

impl Endpoint {
    /// With its `name` and its `source`.
    pub fn masked_json(&self) -> Map<String, Json> {
        let more = [("name", json!(self.name)), ("source", json!(self.source))];
        let all = self.masked_settings().into_iter().chain(more);
        all.map(|(key, value)| (key.to_owned(), value)).collect()
    }

    /// Every key of every contract. What is not set is null.
    pub fn masked_settings(&self) -> Vec<(&'static str, Json)> {
        keys::ALL.iter().map(|key| (key.name, self.masked_value(key))).collect()
    }

    /// Those of its contract's own keys that are set, as one object.
    pub fn masked_settings_of_protocol(&self) -> Json {
        let set = self.protocol.keys.iter().filter(|key| self.values.get(key).is_some());
        set.map(|key| (key.name, self.masked_value(key))).collect()
    }

    /// What is set, with nothing masked.
    pub fn unmasked_json(&self) -> Map<String, Json> {
        let unmasked = |(key, value): &(&Key, Value)| {
            let json = match value {
                Value::Secret(_) => json!(self.values.secret(key)),
                Value::Table(_) => self.values.table(key).collect(),
                _ => self.masked_value(key),
            };
            (key.name.to_owned(), json)
        };
        self.values.0.iter().map(unmasked).collect()
    }

    fn masked_value(&self, key: &Key) -> Json {
        if let Kind::Table(_, is_secret) = key.kind {
            let entry = |(name, text)| (name, if is_secret(text) { MASK } else { text });
            return self.values.table(key).map(entry).collect();
        }
        if let Kind::Tables(fields) = key.kind {
            let names = || fields.iter().map(|(name, _)| *name);
            let table = |texts: &[String]| names().zip(texts.to_vec()).collect::<Json>();
            let tables = self.values.tables(key).unwrap_or_default().iter();
            return tables.map(|(name, texts)| (name, table(texts))).collect();
        }
        match key.kind {
            Kind::Url => json!(self.url.as_ref().map(ToString::to_string)),
            _ => self.values.get(key).map_or(Json::Null, plain_json),
        }
    }

    /// `text`, without any secret of this endpoint's that the receiver may have echoed.
    pub fn mask(&self, text: &str) -> String {
        self.masker.get_or_init(|| Masker::new(&self.secrets())).mask(text)
    }

    /// A receiver may echo the extra fields that it was sent, and its words reach the portal and our own events.
    pub fn mask_extra(&self, event: &Event, text: String) -> String {
        if event.extra().is_empty() {
            return text;
        }
        let sent = self.extra_names().filter_map(|name| event.extra().get(name));
        Masker::new(&sent.filter(|value| is_token(value)).cloned().collect::<Vec<_>>()).mask(&text)
    }

    fn secrets(&self) -> Vec<String> {
        let mut secrets = Vec::new();
        for key in keys::of(self.protocol) {
            if let (Kind::Secret, Some(secret)) = (key.kind, self.values.secret(key)) {
                secrets.extend([secret, secret.trim().trim_start_matches("whsec_")]);
            } else if let Kind::Table(_, is_secret) = key.kind {
                let texts = self.values.table(key).map(|(_, text)| text);
                for text in texts.filter(|text| is_secret(text) && is_token(text)) {
                    secrets.push(text);
                    secrets.extend(template::possible_keys(text));
                }
            }
        }
        // A receiver may echo the token of `Bearer TOKEN` alone.
        let headers = self.values.table(&keys::HEADERS);
        secrets
            .extend(headers.filter_map(|(_, it)| it.rsplit(' ').next()).filter(|it| is_token(it)));
        let url = self.url.iter();
        let of_url = url.flat_map(|url| url.tokens().into_iter().chain(basic_credentials(&url.0)));
        secrets.into_iter().map(str::to_owned).chain(of_url).collect()
    }
}

/// For a value that is no URL and no table. A secret is masked.
pub fn plain_json(value: &Value) -> Json {
    match value {
        Value::Table(_) | Value::Tables(_) => Json::Null,
        Value::Statuses(statuses) => json!(statuses),
        Value::Secret(_) => json!(MASK),
        Value::Text(text) => json!(text),
        Value::Path(path) => json!(path.to_string_lossy()),
        Value::Flag(flag) => json!(flag),
        Value::Number(number) => json!(number),
        Value::Span(Duration::ZERO) => json!("0s"),
        Value::Span(span) => json!(format_span(*span)),
        Value::Time(time) => json!(time.to_string()),
        Value::Texts(texts) => json!(texts),
        Value::Spans(spans) => spans.gaps().iter().copied().map(format_span).collect(),
    }
}
