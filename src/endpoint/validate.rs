//! The rules for an endpoint's values, wherever they come from.

use std::time::Duration;

use crate::error::nearest;
use crate::protocol::key::{BadValue, Key, Mistake, Values, text_if};
use crate::protocol::{self, Protocol};
use crate::time::parse_span;

const MAX_GAP: Duration = Duration::from_secs(30 * 24 * 3600);
pub const MAX_GAPS: usize = 100;
const MAX_HEADER_BYTES: usize = 8192;
/// Set by hookhop for every contract, or able to change how the request is framed.
const RESERVED_HEADERS: &[&str] = &[
    "host",
    "user-agent",
    "content-type",
    "content-length",
    "content-encoding",
    "transfer-encoding",
    "connection",
    "upgrade",
    "expect",
    "te",
    "trailer",
];

/// Text that can go into a header.
pub fn label(text: &str) -> Option<String> {
    (!text.contains(char::is_control)).then(|| text.to_owned())
}

/// Chats and web pages add these to what is copied from them.
pub fn invisible_character<'a>(key: &'static Key, values: &'a Values) -> Option<Mistake<'a>> {
    let text = values.secret(key).or_else(|| values.text(key))?;
    let is_invisible = |c: &char| matches!(c, '\u{ad}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{2069}' | '\u{feff}');
    // Inside a word, these two are part of its spelling.
    let is_joiner = |c: &char| matches!(c, '\u{200c}' | '\u{200d}');
    let mut ends = text.chars().take(1).chain(text.chars().next_back());
    let found = text.chars().find(is_invisible).or_else(|| ends.find(is_joiner))?;
    let what = format!("has the invisible character U+{:04X}", u32::from(found));
    let hint = "type it again, or copy it from a plain text".into();
    Some(Mistake { key, text, bad: BadValue { what, hint } })
}

pub fn protocol_named(text: &str) -> Result<&'static Protocol, BadValue> {
    let names = || protocol::ALL.iter().map(|protocol| protocol.name);
    protocol::named(&text.to_lowercase()).ok_or_else(|| {
        let meant = nearest(text, names()).map(|meant| format!("did you mean \"{meant}\"? "));
        let all = names().collect::<Vec<_>>().join(", ");
        let hint = format!("{}The protocols are {all}", meant.unwrap_or_default());
        BadValue { what: format!("cannot be {text:?}"), hint }
    })
}

pub fn event_pattern(text: &str) -> Result<String, BadValue> {
    let exact_part = text.strip_suffix('*').unwrap_or(text);
    let is_valid = !text.is_empty() && !exact_part.contains('*');
    text_if(is_valid, "exact names, \"wallet.*\" or \"*\"", text)
}

pub fn rate(text: &str) -> Result<String, BadValue> {
    text_if(spacing(text).is_some(), "a rate such as \"50/s\", \"600/m\" or \"5/10s\"", text)
}

/// The time between two requests at this rate.
pub fn spacing(rate: &str) -> Option<Duration> {
    let (count, per) = rate.split_once('/')?;
    let per = parse_span(per).or_else(|| parse_span(&format!("1{}", per.trim())))?;
    per.checked_div(count.trim().parse().ok()?).filter(|gap| !gap.is_zero() && *gap <= MAX_GAP)
}

pub fn gap(text: &str) -> Option<Duration> {
    parse_span(text).filter(|span| !span.is_zero() && *span <= MAX_GAP)
}

/// Checks an endpoint's extra headers, one after another.
pub struct HeaderRules<'a> {
    pub protocol: &'a Protocol,
    pub url_has_login: bool,
    pub bytes_so_far: usize,
}

impl HeaderRules<'_> {
    pub fn check(&mut self, name: &str, value: &str) -> Result<(), BadValue> {
        let error = |what: &str, hint: &str| Err(BadValue { what: what.into(), hint: hint.into() });
        let is_name_byte = |b: u8| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b);
        let lower = name.to_ascii_lowercase();
        let is_ours = RESERVED_HEADERS
            .iter()
            .chain(self.protocol.headers)
            .any(|ours| ours.eq_ignore_ascii_case(name));
        self.bytes_so_far += name.len() + value.len();
        if name.is_empty() || !name.bytes().all(is_name_byte) {
            error("is not a header name", "use letters, digits and dashes")
        } else if is_ours || (self.url_has_login && lower == "authorization") {
            error("would replace a header that hookhop sets", "remove it")
        } else if label(value).is_none() {
            error("has a line break or another control character", "keep the value on one line")
        } else if self.bytes_so_far > MAX_HEADER_BYTES {
            error("takes the endpoint's headers past 8 KiB", "shorten them")
        } else {
            Ok(())
        }
    }
}
