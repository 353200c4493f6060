//! How a key of `[endpoints.NAME]` is declared, and the values that an endpoint has for its keys.
//! `endpoint::keys` has the keys of all endpoints, and each contract's file has its own.

use std::path::{Path, PathBuf};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use crate::delivery::Schedule;
use crate::text::first;
use crate::time::UnixMillis;

#[derive(Debug)]
pub struct Key {
    pub name: &'static str,
    pub kind: Kind,
    pub if_missing: IfMissing,
    /// Zero is allowed, and turns it off.
    pub can_be_off: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Text(Rule),
    /// A config file may also give it as `NAME_file` or `NAME_env`.
    Secret,
    /// Its login and its tokens are secret. A bad one in a config file is only a warning.
    Url,
    /// Only a config file may name a file.
    Path,
    Flag,
    /// From 1 to this.
    Number(u32),
    /// HTTP statuses.
    Statuses,
    /// From 1 ms to this, which is written as a span.
    Span(&'static str),
    Time,
    Texts(Rule),
    Spans,
    /// Texts by name, and a test of which ones are secret.
    Table(Rule, fn(&str) -> bool),
    /// Tables by name, each with all of these texts.
    Tables(&'static [(&'static str, Rule)]),
}

#[derive(Clone, Copy, Debug)]
pub enum IfMissing {
    Unset,
    Default(fn(&Defaults) -> Value),
    /// The endpoint exists, and cannot be used.
    Unusable,
}

/// The defaults that differ between contracts.
pub struct Defaults {
    /// Seconds between attempts.
    pub gaps: &'static [u64],
    pub timeout: Duration,
    pub honors_retry_after: bool,
    pub events: &'static [&'static str],
}

/// Checks a text, and returns it in its usual form.
pub type Rule = fn(&str) -> Result<String, BadValue>;

pub struct BadValue {
    /// Completes "`KEY` ...".
    pub what: String,
    pub hint: String,
}

/// A value that cannot do what was meant. An earlier release accepted it, so only a new one is refused.
pub struct Mistake<'a> {
    pub key: &'static Key,
    /// It may have a secret.
    pub text: &'a str,
    pub bad: BadValue,
}

/// Every endpoint has this key. It is here because contracts read it.
pub const URL: Key = Key::new("url", Kind::Url);

#[derive(Clone, Debug)]
pub enum Value {
    Text(String),
    Secret(SecretString),
    Path(PathBuf),
    Flag(bool),
    Number(u32),
    Statuses(Vec<u16>),
    Span(Duration),
    Time(UnixMillis),
    Texts(Vec<String>),
    Spans(Schedule),
    Table(Vec<(String, SecretString)>),
    /// Each one's texts are in the order of [`Kind::Tables`].
    Tables(Vec<(String, Vec<String>)>),
}

/// Only the keys that are set, or that have a default.
#[derive(Clone, Debug, Default)]
pub struct Values(pub Vec<(&'static Key, Value)>);

impl Key {
    pub const fn new(name: &'static str, kind: Kind) -> Self {
        Self { name, kind, if_missing: IfMissing::Unset, can_be_off: false }
    }

    pub const fn or_off(self) -> Self {
        Self { can_be_off: true, ..self }
    }

    pub const fn or(self, default: fn(&Defaults) -> Value) -> Self {
        Self { if_missing: IfMissing::Default(default), ..self }
    }

    /// Each name under which a config file may give it.
    pub fn spellings(&self) -> impl Iterator<Item = String> {
        let ends = if let Kind::Secret = self.kind { &["", "_file", "_env"][..] } else { &[""] };
        ends.iter().map(|end| format!("{}{end}", self.name))
    }

    pub fn is_spelt(&self, written: &str) -> bool {
        written.starts_with(self.name) && self.spellings().any(|name| name == written)
    }
}

impl BadValue {
    /// For a text that is no secret, and so may be quoted.
    pub fn not(expected: &str, text: &str) -> Self {
        Self { what: format!("cannot be {:?}", first(text, 60)), hint: format!("use {expected}") }
    }
}

pub fn any_text(text: &str) -> Result<String, BadValue> {
    Ok(text.to_owned())
}

/// The rule for a text that needs one test, and no change.
pub fn text_if(is_valid: bool, expected: &str, text: &str) -> Result<String, BadValue> {
    if is_valid { any_text(text) } else { Err(BadValue::not(expected, text)) }
}

/// The rule for one of a few words, in any letter case.
pub fn one_of(words: &[&str], text: &str) -> Result<String, BadValue> {
    let found = words.iter().find(|word| word.eq_ignore_ascii_case(text));
    found.map(ToString::to_string).ok_or_else(|| BadValue::not(&words.join(" or "), text))
}

/// The rule for a text that can go into a header.
pub fn line(expected: &str, text: &str) -> Result<String, BadValue> {
    text_if(!text.contains(char::is_control), expected, text)
}

/// Makes a method that returns a key's value if it is of this kind.
macro_rules! getters {
    ($($name:ident -> $type:ty: $pattern:pat => $value:expr;)*) => {$(
        pub fn $name(&self, key: &Key) -> Option<$type> {
            if let $pattern = self.get(key)? { Some($value) } else { None }
        }
    )*};
}

impl Values {
    pub fn get(&self, key: &Key) -> Option<&Value> {
        self.0.iter().find(|(known, _)| known.name == key.name).map(|(_, value)| value)
    }

    getters! {
        text -> &str: Value::Text(text) => text;
        secret -> &str: Value::Secret(secret) => secret.expose_secret();
        path -> &Path: Value::Path(path) => path;
        flag -> bool: Value::Flag(flag) => *flag;
        number -> u32: Value::Number(number) => *number;
        statuses -> &[u16]: Value::Statuses(statuses) => statuses;
        tables -> &[(String, Vec<String>)]: Value::Tables(tables) => tables;
        span -> Duration: Value::Span(span) => *span;
        time -> UnixMillis: Value::Time(time) => *time;
        texts -> &[String]: Value::Texts(texts) => texts;
        spans -> &Schedule: Value::Spans(spans) => spans;
    }

    /// Each text that this key's value has, whatever its kind.
    pub fn all_texts(&self, key: &Key) -> Vec<&str> {
        match self.get(key) {
            Some(Value::Text(text)) => vec![text],
            Some(Value::Secret(text)) if matches!(key.kind, Kind::Url) => {
                vec![text.expose_secret()]
            }
            Some(Value::Tables(tables)) => {
                tables.iter().flat_map(|(_, texts)| texts).map(String::as_str).collect()
            }
            _ => self.table(key).map(|(_, text)| text).collect(),
        }
    }

    pub fn table(&self, key: &Key) -> impl Iterator<Item = (&str, &str)> {
        let entries =
            if let Some(Value::Table(entries)) = self.get(key) { &entries[..] } else { &[] };
        entries.iter().map(|(name, text)| (name.as_str(), text.expose_secret()))
    }
}
