//! `claim`: no request is made. A vote waits until its server asks for it.

use std::time::Duration;

use super::key::{BadValue, Key, Kind, URL, Value, Values};
use super::{EventKinds, Protocol, Wire, vote};
use crate::text::{player_key, short_hash};

pub const CLAIM_WINDOW: Key =
    Key::new("claim_window", Kind::Span("30d")).or(|_| Value::Span(Duration::from_secs(24 * 3600)));

pub const PROTOCOL: Protocol = Protocol {
    name: "claim",
    carries: EventKinds::Votes,
    gaps: &[],
    keys: &[&CLAIM_WINDOW, &vote::PLAYER, &vote::SEND_EXTRA],
    check_keys,
    wire: Wire::None,
    ..Protocol::USUAL
};

fn check_keys(values: &Values) -> Result<(), (&'static Key, BadValue)> {
    if values.get(&URL).is_none() {
        return Ok(());
    }
    let what = "does nothing for claim, where the server calls hookhop".into();
    Err((&URL, BadValue { what, hint: "remove it; in a PATCH, set it to null".into() }))
}

/// The log stores it.
pub fn player_hash(name: &str) -> i64 {
    short_hash(&player_key(name))
}
