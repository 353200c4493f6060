//! `[defaults]`: the site's own defaults for its endpoints that reward.

use serde_json::Value as Json;

use super::key_value::read_value;
use super::section::Section;
use super::table::ShownKeys;
use crate::endpoint::{keys, plain_json};
use crate::error::Problem;
use crate::protocol::key::{Key, Value, Values};
use crate::protocol::votifier::SERVICE_NAME;
use crate::protocol::{EventKinds, Protocol};

/// An endpoint that does not set one of these follows the config's present value.
const FOLLOWED: [&Key; 5] = [
    &keys::CATCH_UP,
    &keys::PAUSE_AFTER_FAILURES,
    &keys::PROBE,
    &keys::TIMEOUT,
    &keys::CONCURRENCY,
];
/// A change of these would stop a working server's votes, so the registry copies them once.
const COPIED: [&Key; 2] = [&keys::VERIFIED, &SERVICE_NAME];

#[derive(Clone, Debug, Default)]
pub struct EndpointDefaults(Values);

impl EndpointDefaults {
    pub(super) fn keys() -> Vec<&'static str> {
        FOLLOWED.iter().chain(&COPIED).map(|key| key.name).collect()
    }

    pub(super) fn read(table: Section<'_>) -> Result<Self, Problem> {
        let table = table.expecting(&Self::keys())?;
        let mut values = Values::default();
        for key in FOLLOWED.into_iter().chain(COPIED) {
            values.0.extend(read_value(&table, key)?.map(|value| (key, value)));
        }
        Ok(Self(values))
    }

    pub(super) fn followed(&self, protocol: &Protocol, key: &Key) -> Option<&Value> {
        let is_followed = FOLLOWED.iter().any(|it| it.name == key.name);
        self.0.get(key).filter(|_| is_followed && protocol.carries == EventKinds::Votes)
    }

    /// What the registry gives to an endpoint of this protocol when it first has the key.
    pub fn copied(&self, protocol: &Protocol) -> impl Iterator<Item = (&'static str, Json)> {
        let own = keys::of(protocol).filter(|_| protocol.carries == EventKinds::Votes);
        own.filter(|key| COPIED.iter().any(|it| it.name == key.name))
            .filter_map(|key| Some((key.name, plain_json(self.0.get(key)?))))
    }

    pub fn shown(&self) -> ShownKeys {
        self.0.0.iter().map(|(key, value)| (key.name, plain_json(value))).collect()
    }
}
