//! The table of an endpoint's keys. Reading, masking, import and the OpenAPI document all follow
//! from it, so a new key needs its line here, and the code that asks `Endpoint::values` for it.

use std::collections::HashSet;
use std::sync::LazyLock;
use std::time::Duration;

use super::validate::{event_pattern, protocol_named, rate};
use crate::event::normal_id;
use crate::protocol::key::{Key, Kind, Value, any_text};
use crate::protocol::{self, Protocol};

/// Declares each key as a constant, and lists them all.
macro_rules! keys {
    ($list:ident: $($name:ident = $key:expr;)*) => {
        $(pub const $name: Key = $key;)*
        const $list: &[&Key] = &[$(&$name),*];
    };
}

// A contract's own keys are read and shown between these two lists.
keys! { FIRST:
    PROTOCOL = Key::new("protocol", Kind::Text(|text| Ok(protocol_named(text)?.name.into())));
    SERVER_ID = Key::new("server_id", Kind::Text(|text| Ok(normal_id(text.to_owned()))));
    URL = protocol::key::URL;
    SECRET = Key::new("secret", Kind::Secret);
}

keys! { LAST:
    VERIFIED = Key::new("verified", Kind::Flag).or(|_| Value::Flag(true));
    EVENTS = Key::new("events", Kind::Texts(event_pattern))
        .or(|usual| Value::Texts(usual.events.iter().map(ToString::to_string).collect()));
    TIMEOUT = Key::new("timeout", Kind::Span("60s")).or(|usual| Value::Span(usual.timeout));
    CONCURRENCY = Key::new("concurrency", Kind::Number(2000)).or(|_| Value::Number(16));
    RATE_LIMIT = Key::new("rate_limit", Kind::Text(rate));
    HONOR_RETRY_AFTER = Key::new("honor_retry_after", Kind::Flag)
        .or(|usual| Value::Flag(usual.honors_retry_after));
    RETRY_IN_DOUBT = Key::new("retry_in_doubt", Kind::Flag);
    PAUSE_AFTER_FAILURES = Key::new("pause_after_failures", Kind::Number(1_000_000)).or_off();
    PROBE = Key::new("probe", Kind::Span("30d")).or_off();
    CATCH_UP = Key::new("catch_up", Kind::Span("30d")).or_off();
    HEADERS = Key::new("headers", Kind::Table(any_text, |_| true));
    CA_FILE = Key::new("ca_file", Kind::Path);
    CA_PEM = Key::new("ca_pem", Kind::Text(any_text));
    CLIENT_CERT_FILE = Key::new("client_cert_file", Kind::Path);
    CLIENT_KEY_FILE = Key::new("client_key_file", Kind::Path);
    SCHEDULE = Key::new("schedule", Kind::Spans)
        .or(|usual| Value::Spans(usual.gaps.iter().copied().map(Duration::from_secs).collect()));
}

/// The keys of every contract.
pub static ALL: LazyLock<Vec<&Key>> = LazyLock::new(|| {
    let own = protocol::ALL.iter().flat_map(|protocol| protocol.keys);
    let mut names = HashSet::new();
    FIRST.iter().chain(own).chain(LAST).copied().filter(|key| names.insert(key.name)).collect()
});

pub fn of(protocol: &Protocol) -> impl Iterator<Item = &'static Key> {
    FIRST.iter().chain(protocol.keys).chain(LAST).copied()
}

/// Those that the API and an import may set.
pub fn of_api() -> impl Iterator<Item = &'static Key> {
    ALL.iter().copied().filter(|key| !matches!(key.kind, Kind::Path))
}

pub fn is_table(name: &str) -> bool {
    matches!(kind_of(name), Some(Kind::Table(..) | Kind::Tables(_)))
}

pub fn kind_of(name: &str) -> Option<Kind> {
    of_api().find(|key| key.name == name).map(|key| key.kind)
}
