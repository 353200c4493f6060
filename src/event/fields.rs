//! Finds a message's fields, and reads each in the forms that producers give it.

use std::collections::BTreeMap;

use super::json::{self, Object};
use super::{ParseError, unpack};
use crate::text;
use crate::time::UnixMillis;

/// The fields that `sources.fields` may point elsewhere.
pub const FIELD_NAMES: &[&str] = &[
    "event",
    "event_id",
    "timestamp",
    "server_id",
    "username",
    "heart_id",
    "period",
    "streak_day",
    "token",
    "server_event_id",
    "referee_identity",
    "ts",
    "test",
    "content_type",
    "content_id",
    "data",
];

/// Names and ids go into headers, logs and indexes.
const MAX_TEXT_CHARS: usize = 1024;

/// A source's settings for reading its producer's JSON.
#[derive(Clone, Debug, Default)]
pub struct FieldMapping {
    pub default_event: Option<String>,
    pub pointers: BTreeMap<String, String>,
}

pub struct Fields<'a> {
    pub document: &'a str,
    object: Object<'a>,
    mapping: &'a FieldMapping,
}

impl<'a> Fields<'a> {
    pub fn read(text: &'a str, mapping: &'a FieldMapping) -> Result<Self, ParseError> {
        let document = unpack::trim(text);
        Ok(Self { document, object: Object::parse(document)?, mapping })
    }

    /// The field's JSON text. Where a pointer finds nothing the usual name still counts, since
    /// any kind of event may come on any queue.
    pub fn raw(&self, field: &'static str) -> Result<Option<&'a str>, ParseError> {
        if let Some(path) = self.mapping.pointers.get(field)
            && let Some(value) = json::pointer(self.document, path)?
        {
            return Ok(Some(value));
        }
        self.object.get(field)
    }

    /// A string or a number, exactly as typed. Null and blank count as missing.
    pub fn exact(&self, field: &'static str) -> Result<Option<String>, ParseError> {
        let Some(raw) = self.raw(field)? else { return Ok(None) };
        let value = match raw.bytes().next() {
            Some(b'n') => return Ok(None),
            Some(b'"') => {
                serde_json::from_str(raw).map_err(|_| invalid(field, raw, "valid Unicode"))?
            }
            Some(b'-' | b'0'..=b'9') => raw.to_owned(),
            _ => return Err(invalid(field, raw, "a string")),
        };
        if text::first(&value, MAX_TEXT_CHARS).len() < value.len() {
            return Err(invalid(field, raw, "at most 1,024 characters"));
        }
        Ok(Some(value).filter(|value| !value.trim().is_empty()))
    }

    pub fn text(&self, field: &'static str) -> Result<Option<String>, ParseError> {
        let trimmed =
            |value: String| if value.trim() == value { value } else { value.trim().to_owned() };
        Ok(self.exact(field)?.map(trimmed))
    }

    pub fn required(&self, field: &'static str) -> Result<String, ParseError> {
        self.text(field)?.ok_or(ParseError::Missing(field))
    }

    /// Text that is fit for a header.
    pub fn label(&self, field: &'static str) -> Result<Option<String>, ParseError> {
        match self.text(field)? {
            Some(label) if label.contains(char::is_control) => {
                Err(invalid(field, &label, "free of control characters"))
            }
            label => Ok(label),
        }
    }

    pub fn event_name(&self) -> Result<String, ParseError> {
        let name = match self.label("event")? {
            Some(name) => Some(name),
            None => self.label("type")?,
        };
        name.or_else(|| self.mapping.default_event.clone()).ok_or(ParseError::Unnamed)
    }

    pub fn integer(&self, field: &'static str) -> Result<Option<i64>, ParseError> {
        let Some(text) = self.text(field)? else { return Ok(None) };
        let whole =
            text.split_once('.').filter(|(_, decimals)| decimals.bytes().all(|b| b == b'0'));
        let number = whole.map_or(text.as_str(), |(whole, _)| whole).parse();
        number.map(Some).map_err(|_| invalid(field, &text, "a whole number"))
    }

    pub fn flag(&self, field: &'static str) -> Result<bool, ParseError> {
        let Some(raw) = self.raw(field)? else { return Ok(false) };
        match raw.trim_matches('"').trim().to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" | "null" | "" => Ok(false),
            _ => Err(invalid(field, raw, "true or false")),
        }
    }

    pub fn moment(&self, field: &'static str) -> Result<Option<UnixMillis>, ParseError> {
        let Some(text) = self.text(field)? else { return Ok(None) };
        let moment = match text.parse::<f64>() {
            // Zero is what an unset integer field serialises to.
            Ok(0.0) => return Ok(None),
            Ok(number) => unix_time(number),
            Err(_) => UnixMillis::parse(&text),
        };
        moment.map(Some).ok_or_else(|| invalid(field, &text, "Unix time or RFC 3339"))
    }
}

/// Seconds, milli-, micro- or nanoseconds: whichever lands between 1973 and 5138.
pub fn unix_time(number: f64) -> Option<UnixMillis> {
    let candidates = [number * 1e3, number, number / 1e3, number / 1e6];
    let millis = candidates.into_iter().find(|millis| (1e11..1e14).contains(millis))?;
    Some(UnixMillis(millis.round() as i64))
}

/// A UUID in lower case; any other id as it is.
pub fn normal_id(mut id: String) -> String {
    if id.len() == 36 && uuid::Uuid::try_parse(&id).is_ok() {
        id.make_ascii_lowercase();
    }
    id
}

pub fn invalid(field: &'static str, found: &str, expected: &'static str) -> ParseError {
    let found = if found.starts_with(['{', '[']) {
        json::describe(found).to_owned()
    } else {
        format!("`{}`", text::printable(text::first(found, 40)))
    };
    ParseError::Invalid { field, found, expected }
}
