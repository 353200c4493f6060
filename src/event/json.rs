//! Reads and writes JSON objects without re-serialising their values.

use std::fmt::{self, Write};

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::ParseError;

pub const MAX_DEPTH: usize = 128;

/// An object whose values are still their original text.
pub struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Result<Self, ParseError> {
        let not_json = |error: serde_json::Error| ParseError::Json(error.to_string());
        if text.is_empty() {
            return Err(ParseError::Empty);
        }
        if depth(text) > MAX_DEPTH {
            return Err(ParseError::TooDeep(MAX_DEPTH));
        }
        if text.starts_with('{') {
            return serde_json::from_str(text).map_err(not_json);
        }
        let value: &RawValue = serde_json::from_str(text).map_err(not_json)?;
        Err(ParseError::NotAnObject(describe(value.get())))
    }

    pub fn get(&self, key: &str) -> Result<Option<&'a str>, ParseError> {
        let mut values =
            self.0.iter().filter(|(name, _)| name == key).map(|(_, value)| value.get());
        let first = values.next();
        if values.any(|value| Some(value) != first) {
            return Err(ParseError::Repeated(key.to_owned()));
        }
        Ok(first)
    }
}

/// Follows an RFC 6901 pointer into a valid document.
pub fn pointer<'a>(document: &'a str, path: &str) -> Result<Option<&'a str>, ParseError> {
    let mut value = document;
    for token in path.split('/').skip(1) {
        let inner = if value.starts_with('{') {
            Object::parse(value)?.get(&token.replace("~1", "/").replace("~0", "~"))?
        } else {
            element(value, token)
        };
        let Some(inner) = inner else { return Ok(None) };
        value = inner;
    }
    Ok(Some(value))
}

fn element<'a>(array: &'a str, index: &str) -> Option<&'a str> {
    let elements: Vec<&RawValue> = serde_json::from_str(array).ok()?;
    Some(elements.get(index.parse::<usize>().ok()?)?.get())
}

pub fn describe(value: &str) -> &'static str {
    match value.bytes().next() {
        Some(b'{') => "an object",
        Some(b'[') => "an array",
        Some(b'"') => "a string",
        Some(b't' | b'f') => "a boolean",
        Some(b'n') => "null",
        _ => "a number",
    }
}

fn depth(text: &str) -> usize {
    let mut open = 0usize;
    let mut deepest = 0;
    let mut in_string = false;
    let mut escaped = false;
    for byte in text.bytes() {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => open += 1,
            b'}' | b']' if !in_string => open = open.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(open);
    }
    deepest
}

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// Writes a compact object with its keys in the order given. Keys are ours and need no escaping.
pub struct ObjectWriter(String);

impl ObjectWriter {
    pub fn new() -> Self {
        Self(String::with_capacity(256))
    }

    pub fn text(self, key: &'static str, value: &str) -> Self {
        self.raw(key, serde_json::Value::from(value))
    }

    /// `value` must print as JSON.
    pub fn raw(mut self, key: &'static str, value: impl fmt::Display) -> Self {
        let lead = if self.0.is_empty() { '{' } else { ',' };
        // Writing to a `String` cannot fail.
        let _ = write!(self.0, "{lead}\"{key}\":{value}");
        self
    }

    pub fn maybe_text(self, key: &'static str, value: Option<&str>) -> Self {
        self.maybe_raw(key, value.map(serde_json::Value::from))
    }

    pub fn maybe_raw(self, key: &'static str, value: Option<impl fmt::Display>) -> Self {
        match value {
            Some(value) => self.raw(key, value),
            None => self,
        }
    }

    pub fn finish(self) -> String {
        self.0 + "}"
    }
}
