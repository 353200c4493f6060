//! Texts with placeholders such as `{username}`. A value is never searched for more of them.

use serde_json::Value;

use super::key::BadValue;
use crate::error::nearest;
use crate::event::Event;
use crate::time::UnixMillis;

/// The fields of a reward.
const VOTE_FIELDS: [&str; 12] = [
    "event",
    "server_id",
    "username",
    "heart_id",
    "period",
    "timestamp",
    "streak_day",
    "streak_milestone",
    "first_heart",
    "account_linked",
    "monthly_streak",
    "loyalty_level",
];

/// Each piece of plain text, and the placeholder that follows it.
fn pieces(template: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    let is_name = |name: &str| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    template.split_inclusive('}').map(move |piece| {
        match piece.strip_suffix('}').and_then(|it| it.rsplit_once('{')) {
            Some((text, name)) if is_name(name) => (text, Some(name)),
            _ => (piece, None),
        }
    })
}

/// The rule for a text that may have a vote's fields and `more` as placeholders.
pub fn check(template: &str, more: &[&'static str]) -> Result<String, BadValue> {
    let known = || VOTE_FIELDS.iter().chain(more).copied();
    let mut names = pieces(template).filter_map(|(_, name)| name);
    let Some(unknown) = names.find(|name| !known().any(|it| it == *name)) else {
        return Ok(template.to_owned());
    };
    let hint = match nearest(unknown, known()) {
        Some(meant) => format!("did you mean {{{meant}}}?"),
        None => format!("the placeholders are {}", known().collect::<Vec<_>>().join(", ")),
    };
    Err(BadValue { what: format!("has the unknown placeholder {{{unknown}}}"), hint })
}

pub fn fill(template: &str, value: impl Fn(&str) -> String) -> String {
    pieces(template)
        .map(|(text, name)| format!("{text}{}", name.map(&value).unwrap_or_default()))
        .collect()
}

/// An event's fields as text. One that it lacks is empty.
pub struct Fields<'a> {
    event: &'a Event,
    data: Value,
}

impl<'a> Fields<'a> {
    pub fn of(event: &'a Event, now: UnixMillis) -> Self {
        Self { event, data: serde_json::from_str(&event.data(now)).unwrap_or_default() }
    }

    /// `path` may have several keys, joined by slashes.
    pub fn get(&self, path: &str) -> String {
        match (path, self.data.pointer(&format!("/{path}")).unwrap_or(&Value::Null)) {
            (_, Value::String(text)) => text.clone(),
            ("event", _) => self.event.name.clone(),
            ("username", Value::Null) => self.event.username().unwrap_or_default().into(),
            (_, Value::Null) => String::new(),
            (_, other) => other.to_string(),
        }
    }
}
