//! A source's settings for reading its producer's messages.

use std::collections::BTreeMap;
use std::fmt;

use super::message::{HEADER_PREFIX, NAMED_PROPERTIES};
use crate::text::json_line;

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
    "streak_milestone",
    "first_heart",
    "account_linked",
    "monthly_streak",
    "loyalty_level",
    "token",
    "server_event_id",
    "referee_identity",
    "ts",
    "test",
    "content_type",
    "content_id",
    "data",
];

pub const MAX_EXTRA_FIELDS: usize = 16;
pub const EXTRA_NAME_RULE: &str = "up to 64 letters, digits and _";

/// Such a name needs no escaping in JSON or in a placeholder.
pub fn is_extra_name(name: &str) -> bool {
    (1..=64).contains(&name.len()) && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct FieldMapping {
    /// A pointer to the event, inside a framework's wrapper.
    pub root: Option<String>,
    /// The name of every message, whatever it says itself.
    pub event: Option<String>,
    pub default_event: Option<String>,
    /// The producer's names for ours.
    pub event_names: BTreeMap<String, String>,
    pub fields: BTreeMap<String, FieldSource>,
    /// More fields to keep with a vote.
    pub extra: BTreeMap<String, FieldSource>,
}

/// Where a field's value is.
#[derive(Clone, Debug, PartialEq)]
pub enum FieldSource {
    /// From the root, or failing that from the whole message.
    Pointer(String),
    /// From the whole message, for a wrapper's key that the event has too.
    MessagePointer(String),
    Property(String),
}

impl FieldSource {
    pub fn parse(text: &str) -> Option<Self> {
        let Some((kind, rest)) = text.split_once(':').filter(|_| !text.starts_with('/')) else {
            return text.starts_with('/').then(|| Self::Pointer(text.to_owned()));
        };
        let rest = rest.trim();
        let name = rest.to_ascii_lowercase().replace('-', "_");
        match kind.trim().to_ascii_lowercase().as_str() {
            "message" if rest.starts_with('/') => Some(Self::MessagePointer(rest.to_owned())),
            "amqp" if NAMED_PROPERTIES.contains(&name.as_str()) => Some(Self::Property(name)),
            "amqp" if name.starts_with(HEADER_PREFIX) && name != HEADER_PREFIX => {
                Some(Self::Property(format!("{HEADER_PREFIX}{}", &rest[HEADER_PREFIX.len()..])))
            }
            _ => None,
        }
    }
}

impl fmt::Display for FieldSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pointer(path) => f.write_str(path),
            Self::MessagePointer(path) => write!(f, "message:{path}"),
            Self::Property(name) => write!(f, "amqp:{name}"),
        }
    }
}

impl FieldMapping {
    pub const PLAIN: Self = Self {
        root: None,
        event: None,
        default_event: None,
        event_names: BTreeMap::new(),
        fields: BTreeMap::new(),
        extra: BTreeMap::new(),
    };

    /// Whether its pointers start in an array.
    pub fn reads_arrays(&self) -> bool {
        let paths =
            self.fields.values().map(FieldSource::to_string).filter(|_| self.root.is_none());
        let is_index = |token: &str| token.parse::<usize>().is_ok();
        paths.chain(self.root.clone()).any(|path| path.split('/').nth(1).is_some_and(is_index))
    }

    /// Our name for the producer's.
    pub(super) fn translate(&self, name: String) -> String {
        let in_any_case = || {
            let mut names = self.event_names.iter();
            names.find(|(theirs, _)| theirs.eq_ignore_ascii_case(&name)).map(|(_, ours)| ours)
        };
        self.event_names.get(&name).or_else(in_any_case).cloned().unwrap_or(name)
    }

    /// As the lines of a `[[sources]]` table.
    pub fn to_toml(&self) -> Vec<String> {
        let table =
            |pairs: Vec<String>| (!pairs.is_empty()).then(|| format!("{{ {} }}", pairs.join(", ")));
        let name = |(theirs, ours)| format!("{} = {}", json_line(theirs), json_line(ours));
        let field = |(name, source): (_, &FieldSource)| {
            format!("{name} = {}", json_line(&source.to_string()))
        };
        let keys = [
            ("root", self.root.as_ref().map(json_line)),
            ("event", self.event.as_ref().map(json_line)),
            ("default_event", self.default_event.as_ref().map(json_line)),
            ("event_names", table(self.event_names.iter().map(name).collect())),
            ("fields", table(self.fields.iter().map(field).collect())),
            ("extra", table(self.extra.iter().map(field).collect())),
        ];
        keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}", value?))).collect()
    }
}
