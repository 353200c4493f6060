//! Texts with placeholders such as `{username}`. A value is never searched for more of them.

use serde_json::Value;

use super::key::{BadValue, Key, Mistake, URL, Values};
use crate::error::nearest;
use crate::event::{Event, is_extra_name};
use crate::text::first;
use crate::time::UnixMillis;

const EXTRA: &str = "extra.";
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

/// Plain text, and the placeholder that follows it.
pub struct Piece<'a> {
    pub text: &'a str,
    pub name: Option<&'a str>,
}

pub fn pieces(template: &str) -> impl Iterator<Item = Piece<'_>> {
    template.split_inclusive('}').map(|piece| {
        match piece.strip_suffix('}').and_then(|it| it.rsplit_once('{')) {
            Some((text, name)) if is_extra_name(name.strip_prefix(EXTRA).unwrap_or(name)) => {
                Piece { text, name: Some(name) }
            }
            _ => Piece { text: piece, name: None },
        }
    })
}

pub fn names(template: &str) -> impl Iterator<Item = &str> {
    pieces(template).filter_map(|piece| piece.name)
}

pub fn extra_names(template: &str) -> impl Iterator<Item = &str> {
    names(template).filter_map(|name| name.strip_prefix(EXTRA))
}

/// Its fixed texts that are long enough to be a key which was written in place of `{secret}`.
pub fn possible_keys(template: &str) -> impl Iterator<Item = &str> {
    const MIN_KEY_BYTES: usize = 8;
    pieces(template).map(|piece| piece.text).filter(|text| text.len() >= MIN_KEY_BYTES)
}

pub fn may_hide_key(template: &str) -> bool {
    possible_keys(template).next().is_some()
}

/// Whether this is a vote's field, an extra field, or one of `more`.
pub fn is_known(name: &str, more: &[&str]) -> bool {
    name.starts_with(EXTRA) || VOTE_FIELDS.contains(&name) || more.contains(&name)
}

fn hint(written: &str, more: &[&str]) -> String {
    let known = || VOTE_FIELDS.iter().chain(more).copied();
    match nearest(written, known()) {
        Some(meant) => format!("did you mean {{{meant}}}?"),
        None => format!(
            "the placeholders are {} and extra.NAME",
            known().collect::<Vec<_>>().join(", ")
        ),
    }
}

/// Refuses a name in braces that is not [known](is_known).
pub fn check_names(template: &str, more: &[&str]) -> Result<String, BadValue> {
    match names(template).find(|name| !is_known(name, more)) {
        Some(unknown) => Err(BadValue {
            what: format!("has the unknown placeholder {{{unknown}}}"),
            hint: hint(unknown, more),
        }),
        None => Ok(template.to_owned()),
    }
}

/// Also refuses what only looks like a placeholder.
pub fn check(template: &str, more: &[&str]) -> Result<String, BadValue> {
    look_alike(template, more).map_or_else(|| check_names(template, more), Err)
}

/// Finds text such as `{md5(username)}` or `{data.x}`, which would be sent as it stands.
pub fn look_alike(template: &str, more: &[&str]) -> Option<BadValue> {
    let without_placeholders = fill(template, str::to_owned);
    let closed = without_placeholders.split_inclusive('}').filter_map(|it| it.strip_suffix('}'));
    let mut in_braces = closed.filter_map(|piece| Some(piece.rsplit_once('{')?.1));
    let found = first(in_braces.find(|text| looks_like_placeholder(text))?, 40);
    let can_hash = more.contains(&"secret");
    Some(BadValue {
        what: format!("has {{{found}}}, which is no placeholder"),
        hint: if can_hash && found.contains('(') {
            "define a hash in `hashes`, and write its name here".into()
        } else {
            hint(found.trim(), more)
        },
    })
}

/// The [look-alikes](look_alike) in this key's texts.
pub fn mistakes<'a>(values: &'a Values, key: &'static Key, more: &[&str]) -> Vec<Mistake<'a>> {
    let mistake = |text| Some(Mistake { key, text, bad: look_alike(text, more)? });
    values.all_texts(key).into_iter().filter_map(mistake).collect()
}

/// For a key whose texts are used as they stand. The words quote none, since a header may be a secret.
pub fn not_filled<'a>(values: &'a Values, key: &'static Key) -> Vec<Mistake<'a>> {
    let has_one = |text: &&str| names(text).any(|name| is_known(name, &["secret", "player"]));
    let bad = || BadValue {
        what: "has a placeholder, which is not filled in there".into(),
        hint: "write the value itself".into(),
    };
    values
        .all_texts(key)
        .into_iter()
        .filter(has_one)
        .map(|text| Mistake { key, text, bad: bad() })
        .collect()
}

/// For a contract that fills none in. The words quote nothing, since a URL may have a token.
pub fn placeholder_in_url(values: &Values) -> Vec<Mistake<'_>> {
    let has_one = |url: &&str| names(url).next().is_some() || look_alike(url, &[]).is_some();
    let bad = || BadValue {
        what: "has a placeholder, which this contract sends as it stands".into(),
        hint: "use the protocol postback for placeholders, or write real braces as %7B and %7D"
            .into(),
    };
    let url = values.secret(&URL).filter(has_one);
    url.map(|text| Mistake { key: &URL, text, bad: bad() }).into_iter().collect()
}

/// JSON, a GUID and a sentence in braces do not.
fn looks_like_placeholder(in_braces: &str) -> bool {
    let text = in_braces.trim().trim_start_matches('$');
    let rest = text.trim_start_matches(|c: char| c.is_alphanumeric() || c == '_').trim_start();
    let goes_on_like_code = rest.starts_with(['.', '(', '[', '-', '+', '|', '/'])
        || (rest.starts_with(':') && !rest.contains([' ', '"']));
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && (rest.is_empty() || goes_on_like_code)
        && uuid::Uuid::try_parse(text).is_err()
}

pub fn fill(template: &str, value: impl Fn(&str) -> String) -> String {
    let filled =
        |piece: Piece<'_>| piece.text.to_owned() + &piece.name.map(&value).unwrap_or_default();
    pieces(template).map(filled).collect()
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
        if let Some(name) = path.strip_prefix(EXTRA) {
            return self.event.extra().get(name).cloned().unwrap_or_default();
        }
        match (path, self.data.pointer(&format!("/{path}")).unwrap_or(&Value::Null)) {
            (_, Value::String(text)) => text.clone(),
            ("event", _) => self.event.name.clone(),
            ("username", Value::Null) => self.event.username().unwrap_or_default().into(),
            (_, Value::Null) => String::new(),
            (_, other) => other.to_string(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_only_looks_like_a_placeholder_is_found() {
        for text in [
            "{md5(username)}",
            "{md5(username + secret)}",
            "{md5({username}{secret})}",
            "a {data.x}",
            "{extra.a.b}",
            "{extra.}",
            "{ username }",
            "{{username}}",
            "{$user}",
            "{user-name}",
            "{username|upper}",
            "{md5:username}",
        ] {
            assert!(look_alike(text, &[]).is_some(), "{text}");
        }
    }

    #[test]
    fn other_text_in_braces_is_not() {
        for text in [
            "{username} {extra.ip}",
            r#"{"player":"{username}","n":{"a":1}}"#,
            "{color: red}",
            "{}",
            "{1,2}",
            "{see you soon}",
            "{A1B2C3D4-0000-4000-8000-00000000000A}",
            ":-} {",
        ] {
            assert!(look_alike(text, &[]).is_none(), "{text}");
        }
    }
}
