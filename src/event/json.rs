//! Reads and writes JSON objects without re-serialising their values.

use std::borrow::Cow;
use std::fmt::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{ParseError, php};

pub const MAX_DEPTH: usize = 128;
/// Python writes these for floats, and JSON has no such words.
const NON_NUMBERS: [&str; 3] = ["NaN", "-Infinity", "Infinity"];
/// [`mark_non_numbers`] puts each in an object that starts so.
const NON_NUMBER_MARK: &str = r#"{"hookhop: not JSON":""#;

/// An object whose values are still their original text.
pub struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Object<'a> {
    pub fn parse(text: &'a str) -> Result<Self, ParseError> {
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

    pub fn into_members(self) -> impl Iterator<Item = (String, &'a str)> {
        self.0.into_iter().map(|(name, value)| (name, value.get()))
    }

    pub fn get(&self, key: &str) -> Result<Option<&'a str>, ParseError> {
        self.only_value(key, |name| name == key)
    }

    /// `server_id` also finds `serverId`, `ServerID` and `server-id`.
    pub fn get_in_any_style(&self, key: &str) -> Result<Option<&'a str>, ParseError> {
        match self.get(key)? {
            None => self.only_value(key, |name| letters(name).eq(letters(key))),
            found => Ok(found),
        }
    }

    fn only_value(
        &self,
        key: &str,
        is_it: impl Fn(&str) -> bool,
    ) -> Result<Option<&'a str>, ParseError> {
        let mut values =
            self.0.iter().filter(|(name, _)| is_it(name)).map(|(_, value)| value.get());
        let first = values.next();
        if values.any(|value| Some(value) != first) {
            return Err(ParseError::Repeated(key.to_owned()));
        }
        Ok(first)
    }
}

/// How many members the objects down to this depth have in all, without parsing. The outermost is at 1.
pub fn count_members(text: &str, at_depth: usize) -> usize {
    let mut depth = 0_usize;
    let mut members = 0;
    for (_, byte) in outside_strings(text) {
        match byte {
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth = depth.saturating_sub(1),
            b':' if depth <= at_depth => members += 1,
            _ => {}
        }
    }
    members
}

/// About how many values a document has, without parsing it.
pub fn count_values(text: &str) -> usize {
    outside_strings(text).filter(|(_, byte)| b",[{".contains(byte)).count()
}

/// A name without its style: in lower case, and with nothing between its words.
pub fn letters(name: &str) -> impl Iterator<Item = u8> {
    name.bytes().filter(|byte| !b"_- ".contains(byte)).map(|byte| byte.to_ascii_lowercase())
}

/// Follows an RFC 6901 pointer, also into strings that hold a document.
pub fn pointer(document: &str, path: &str) -> Result<Option<String>, ParseError> {
    let mut value = Cow::Borrowed(document);
    for token in path.split('/').skip(1) {
        let container = document_in(&value).map_or(value, Cow::Owned);
        let inner = match container.bytes().next() {
            Some(b'{') => {
                let key = token.replace("~1", "/").replace("~0", "~");
                let object = Object::parse(&container)?;
                let inner = object.get_in_any_style(&key)?;
                // CloudEvents has this in place of data that its producer gave as bytes.
                if inner.is_none()
                    && key == "data"
                    && let Some(data) = object.get("data_base64")?.and_then(document_in)
                {
                    value = data.into();
                    continue;
                }
                inner
            }
            Some(b'[') => element(&container, token)?,
            _ => None,
        };
        let Some(inner) = inner else { return Ok(None) };
        value = inner.to_owned().into();
    }
    Ok(Some(value.into_owned()))
}

fn element<'a>(array: &'a str, index: &str) -> Result<Option<&'a str>, ParseError> {
    let elements: Vec<&RawValue> = serde_json::from_str(array).map_err(not_json)?;
    Ok(index.parse().ok().and_then(|index: usize| elements.get(index)).map(|value| value.get()))
}

fn not_json(error: serde_json::Error) -> ParseError {
    ParseError::Json(error.to_string())
}

/// The object or array in a JSON string, which may be JSON, JSON in base64, or PHP's serialised form.
pub fn document_in(value: &str) -> Option<String> {
    let inner: String = value.starts_with('"').then(|| serde_json::from_str(value).ok())??;
    let inner = inner.trim();
    match inner.bytes().next()? {
        b'"' => document_in(inner),
        b'{' | b'[' => {
            let inner = mark_non_numbers(inner).unwrap_or_else(|| inner.to_owned());
            serde_json::from_str::<&RawValue>(&inner).is_ok().then_some(inner)
        }
        _ => php::to_json(inner).or_else(|| from_base64(inner)),
    }
}

fn from_base64(text: &str) -> Option<String> {
    let bytes = BASE64_STANDARD.decode(text).ok()?;
    let document = serde_json::from_slice::<&RawValue>(&bytes).ok()?.get();
    document.starts_with(['{', '[']).then(|| document.to_owned())
}

/// The text as JSON, with a mark for each `NaN` and `Infinity`. `None` if it has none.
pub fn mark_non_numbers(text: &str) -> Option<String> {
    let mut marked = String::new();
    let mut copied_to = 0;
    for (at, _) in outside_strings(text).filter(|(_, byte)| b"NI-".contains(byte)) {
        if let Some(word) = NON_NUMBERS.iter().find(|word| text[at..].starts_with(*word))
            && at >= copied_to
        {
            marked.extend([&text[copied_to..at], NON_NUMBER_MARK, word, "\"}"]);
            copied_to = at + word.len();
        }
    }
    (copied_to > 0).then(|| marked + &text[copied_to..])
}

pub fn unmark_non_numbers(text: &str) -> String {
    let unmark =
        |text: String, word: &&str| text.replace(&format!("{NON_NUMBER_MARK}{word}\"}}"), word);
    NON_NUMBERS.iter().fold(text.to_owned(), unmark)
}

/// The first word that [`mark_non_numbers`] has marked in this value.
pub fn marked_non_number(value: &str) -> Option<&'static str> {
    let (_, rest) = value.split_once(NON_NUMBER_MARK)?;
    NON_NUMBERS.into_iter().find(|word| rest.starts_with(word))
}

pub fn describe(value: &str) -> &'static str {
    match value.bytes().next() {
        Some(b'{') if value.starts_with(NON_NUMBER_MARK) => {
            marked_non_number(value).unwrap_or("NaN")
        }
        Some(b'{') => "an object",
        Some(b'[') => "an array",
        Some(b'"') => "a string",
        Some(b't' | b'f') => "a boolean",
        Some(b'n') => "null",
        _ => "a number",
    }
}

/// Each byte that is not inside a string, with its place.
fn outside_strings(text: &str) -> impl Iterator<Item = (usize, u8)> {
    let mut in_string = false;
    let mut escaped = false;
    text.bytes().enumerate().filter(move |(_, byte)| {
        match byte {
            _ if escaped => escaped = false,
            b'\\' => escaped = true,
            b'"' => in_string = !in_string,
            _ => return !in_string,
        }
        false
    })
}

fn depth(text: &str) -> usize {
    let mut open = 0usize;
    let mut deepest = 0;
    for (_, byte) in outside_strings(text) {
        match byte {
            b'{' | b'[' => open += 1,
            b'}' | b']' => open = open.saturating_sub(1),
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

    pub fn text(self, key: &str, value: &str) -> Self {
        self.raw(key, serde_json::Value::from(value))
    }

    /// `key` must need no escaping, and `value` must print as JSON.
    pub fn raw(mut self, key: &str, value: impl fmt::Display) -> Self {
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
