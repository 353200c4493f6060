//! Finds a message's fields, and reads each in the forms that producers give it.

use std::borrow::Cow;
use std::cell::RefCell;
use std::collections::BTreeMap;

use serde_json::Value;

use super::json::{self, Object};
use super::{FieldMapping, FieldSource, MessageOrigin, ParseError, times};
use crate::text;
use crate::time::UnixMillis;

/// Names and ids go into headers, logs and indexes.
const MAX_TEXT_CHARS: usize = 1024;

/// How a key must be spelt to count as a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum KeyStyle {
    /// For events whose keys are the producer's own, where `contentType` may mean anything.
    Exact,
    Any,
}

pub struct Fields<'a> {
    /// The event, which may be a part of `message`.
    pub document: &'a str,
    pub origin: &'a MessageOrigin,
    pub key_style: KeyStyle,
    message: &'a str,
    object: Object<'a>,
    mapping: &'a FieldMapping,
    warnings: RefCell<Vec<String>>,
}

type Found<T> = Result<Option<T>, ParseError>;

impl<'a> Fields<'a> {
    pub fn new(
        message: &'a str,
        root: Option<&'a str>,
        mapping: &'a FieldMapping,
        origin: &'a MessageOrigin,
    ) -> Result<Self, ParseError> {
        let document = root.unwrap_or(message);
        let object = match Object::parse(document) {
            // Pointers can still reach into it.
            Err(ParseError::NotAnObject(_))
                if document.starts_with('[') && !mapping.fields.is_empty() =>
            {
                Object::parse("{}")?
            }
            object => object?,
        };
        let warnings = RefCell::default();
        Ok(Self {
            document,
            origin,
            key_style: KeyStyle::Exact,
            message,
            object,
            mapping,
            warnings,
        })
    }

    /// An optional field that cannot be read is left out, and reported.
    pub fn optional<T>(&self, found: Found<T>) -> Option<T> {
        found.unwrap_or_else(|why| {
            self.warnings.borrow_mut().push(format!("{why}, so it was left out"));
            None
        })
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    /// The field's JSON text. Where the mapping finds nothing the usual name still counts, since
    /// any kind of event may come on any queue.
    pub fn raw(&self, field: &'static str) -> Found<Cow<'a, str>> {
        if let Some(source) = self.mapping.fields.get(field)
            && let Some(value) = self.read_mapped(source)?
        {
            return Ok(Some(value.into()));
        }
        let value = match self.key_style {
            KeyStyle::Exact => self.object.get(field),
            KeyStyle::Any => self.object.get_in_any_style(field),
        };
        Ok(value?.map(Cow::Borrowed))
    }

    fn read_mapped(&self, source: &FieldSource) -> Found<String> {
        match source {
            FieldSource::Pointer(path) => match json::pointer(self.document, path)? {
                None if self.mapping.root.is_some() => json::pointer(self.message, path),
                found => Ok(found),
            },
            FieldSource::MessagePointer(path) => json::pointer(self.message, path),
            FieldSource::Property(name) => {
                Ok(self.origin.property(name).map(|it| text::json_line(&it)))
            }
        }
    }

    /// A string or a number, exactly as typed. Null and blank count as missing.
    pub fn exact(&self, field: &'static str) -> Found<String> {
        let Some(raw) = self.raw(field)? else { return Ok(None) };
        scalar(&raw).map_err(|expected| invalid(field, &raw, expected))
    }

    /// The source's `extra`. A warning quotes no value, since these are private.
    pub fn extra(&self) -> BTreeMap<String, String> {
        let read = |source| match self.read_mapped(source) {
            Ok(Some(raw)) if raw == "true" || raw == "false" => Ok(Some(raw)),
            Ok(Some(raw)) => scalar(&raw),
            Ok(None) => Ok(None),
            Err(_) => Err("in the message only once"),
        };
        let mut found = BTreeMap::new();
        for (name, source) in &self.mapping.extra {
            match read(source) {
                Ok(value) => found.extend(value.map(|it| (name.clone(), it.trim().to_owned()))),
                Err(expected) => {
                    let words = format!("`extra.{name}` must be {expected}, so it was left out");
                    self.warnings.borrow_mut().push(words);
                }
            }
        }
        found
    }

    pub fn text(&self, field: &'static str) -> Found<String> {
        let trimmed =
            |value: String| if value.trim() == value { value } else { value.trim().to_owned() };
        Ok(self.exact(field)?.map(trimmed))
    }

    pub fn required(&self, field: &'static str) -> Result<String, ParseError> {
        self.text(field)?.ok_or(ParseError::Missing(field))
    }

    /// Text that is fit for a header.
    pub fn label(&self, field: &'static str) -> Found<String> {
        match self.text(field)? {
            Some(label) if label.contains(char::is_control) => {
                Err(invalid(field, &label, "free of control characters"))
            }
            label => Ok(label),
        }
    }

    /// A producer that writes `Event` writes its other keys in that style too.
    pub fn event_name(&mut self) -> Result<String, ParseError> {
        if let Some(name) = &self.mapping.event {
            return Ok(name.clone());
        }
        let mut name = self.own_name()?;
        if name.is_none() && self.mapping.default_event.is_none() {
            self.key_style = KeyStyle::Any;
            name = self.own_name()?;
        }
        let name = name.map(|name| self.mapping.translate(name));
        name.or_else(|| self.mapping.default_event.clone()).ok_or(ParseError::Unnamed)
    }

    fn own_name(&self) -> Found<String> {
        match self.label("event")? {
            None => self.label("type"),
            name => Ok(name),
        }
    }

    pub fn integer(&self, field: &'static str) -> Found<i64> {
        // PHP's way of saying that there is none.
        if self.raw(field)?.as_deref() == Some("false") {
            return Ok(None);
        }
        let Some(text) = self.text(field)? else { return Ok(None) };
        let whole =
            text.split_once('.').filter(|(_, decimals)| decimals.bytes().all(|b| b == b'0'));
        let number = whole.map_or(text.as_str(), |(whole, _)| whole).parse();
        number.map(Some).map_err(|_| invalid(field, &text, "a whole number"))
    }

    pub fn flag(&self, field: &'static str) -> Found<bool> {
        let Some(raw) = self.raw(field)? else { return Ok(None) };
        match raw.trim_matches('"').trim().to_ascii_lowercase().as_str() {
            "true" | "1" | "1.0" | "yes" | "t" => Ok(Some(true)),
            "false" | "0" | "0.0" | "no" | "f" => Ok(Some(false)),
            "null" | "" => Ok(None),
            _ => Err(invalid(field, raw.trim_matches('"'), "true or false")),
        }
    }

    /// A time up to the start of 1970 is what an unset field serialises to.
    pub fn moment(&self, field: &'static str) -> Found<UnixMillis> {
        let Some(raw) = self.raw(field)? else { return Ok(None) };
        if matches!(raw.trim_matches('"').trim(), "null" | "") {
            return Ok(None);
        }
        match serde_json::from_str(&raw).ok().as_ref().and_then(times::of_json) {
            Some(at) => Ok(Some(at).filter(|at| at.0 > 0)),
            None => Err(invalid(field, raw.trim_matches('"'), "Unix time or RFC 3339")),
        }
    }
}

/// The text of a JSON string or number. The error says what was expected.
fn scalar(raw: &str) -> Result<Option<String>, &'static str> {
    let value = match raw.bytes().next() {
        Some(b'n') => return Ok(None),
        Some(b'"') => serde_json::from_str(raw).map_err(|_| "valid Unicode")?,
        Some(b'-' | b'0'..=b'9') => raw.to_owned(),
        Some(b'{') => {
            let object = serde_json::from_str(raw).unwrap_or_default();
            wrapped_text(&object).ok_or("a string or a number")?
        }
        _ => return Err("a string or a number"),
    };
    if text::first(&value, MAX_TEXT_CHARS).len() < value.len() {
        return Err("at most 1,024 characters");
    }
    Ok(Some(value).filter(|value| !value.trim().is_empty()))
}

/// A UUID, a long number or a decimal, which Celery and MongoDB put into an object with its type.
pub fn wrapped_text(object: &Value) -> Option<String> {
    if let Some(hex) = object["__value__"]["hex"].as_str() {
        return Some(uuid::Uuid::try_parse(hex).ok()?.to_string());
    }
    // Celery uses this type for bytes that are not text.
    let is_text = object["__type__"] != "base64";
    let keys = ["__value__", "$oid", "$uuid", "$numberLong", "$numberInt", "$numberDecimal"];
    keys.iter().find_map(|key| object[key].as_str()).filter(|_| is_text).map(Into::into)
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
