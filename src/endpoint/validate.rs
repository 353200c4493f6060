//! The rules for an endpoint's values, wherever they come from.

use std::time::Duration;

use crate::protocol::Protocol;
use crate::time::parse_span;

const MAX_GAP: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_TIMEOUT: Duration = Duration::from_secs(60);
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

pub const NAME_RULE: &str = "up to 100 letters, digits, and - _ . :";

pub fn is_name(text: &str) -> bool {
    (1..=100).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c))
}

/// Text that can go into a header.
pub fn label(text: &str) -> Option<String> {
    (!text.contains(char::is_control)).then(|| text.to_owned())
}

pub fn event_pattern(text: &str) -> Option<String> {
    let exact_part = text.strip_suffix('*').unwrap_or(text);
    (!text.is_empty() && !exact_part.contains('*')).then(|| text.to_owned())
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

pub fn timeout(text: &str) -> Option<Duration> {
    parse_span(text).filter(|span| !span.is_zero() && *span <= MAX_TIMEOUT)
}

/// Why a header cannot be added, and what to do.
pub struct HeaderError {
    pub what: &'static str,
    pub hint: &'static str,
}

/// Checks an endpoint's extra headers, one after another.
pub struct HeaderRules<'a> {
    pub protocol: &'a Protocol,
    pub url_has_login: bool,
    pub bytes_so_far: usize,
}

impl HeaderRules<'_> {
    pub fn check(&mut self, name: &str, value: &str) -> Result<(), HeaderError> {
        let error = |what, hint| Err(HeaderError { what, hint });
        let is_name_byte = |b: u8| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b);
        let lower = name.to_ascii_lowercase();
        let is_ours =
            RESERVED_HEADERS.iter().chain(self.protocol.headers).any(|ours| *ours == lower);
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
