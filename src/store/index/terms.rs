//! What a block of rows can be searched for, in the form in which its summary stores that.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::Deserialize;
use strum::VariantArray;

use crate::text::fold;

/// Three bytes, so that a block's hashes of one kind fit a page.
type Hash = [u8; 3];

/// Each kind is stored apart, so that a search reads no other. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::VariantArray)]
pub enum TermKind {
    Endpoint = 0,
    User = 1,
    EventId = 2,
    ServerId = 3,
    Token = 4,
    /// For attempts, whose status and reason never change.
    Outcome = 5,
    /// These two are kept as text, to be searched by a part.
    EventNames = 6,
    UserNames = 7,
    /// Each extra field, as `NAME=VALUE`.
    Extra = 8,
}

/// What a block's terms of one kind must hold, if a row of it is to match.
pub enum Requirement {
    AnyOf(TermKind, Vec<Hash>),
    Part(TermKind, String),
}

/// The terms of one block, while they are collected.
#[derive(Default)]
pub struct Terms {
    hashes: [Vec<Hash>; TermKind::VARIANTS.len()],
    event_names: Vec<String>,
    user_names: Vec<String>,
}

/// FNV-1a. These are stored, so the function is part of the format.
fn hash(parts: &[&str]) -> Hash {
    let bytes = parts.iter().flat_map(|part| part.bytes());
    let hash = bytes
        .fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    let [high, a, b, c] = hash.to_be_bytes();
    [a, b, c ^ high]
}

impl Requirement {
    pub fn exact(kind: TermKind, value: &str) -> Self {
        Self::any_of(kind, [value])
    }

    pub fn any_of<'a>(kind: TermKind, values: impl IntoIterator<Item = &'a str>) -> Self {
        Self::AnyOf(kind, values.into_iter().map(|value| hash(&[value])).collect())
    }

    /// With no endpoint, any will do.
    pub fn outcome(endpoint: Option<&str>, any_of: impl Iterator<Item = &'static str>) -> Self {
        Self::AnyOf(
            TermKind::Outcome,
            any_of.map(|it| hash(&[it, endpoint.unwrap_or_default()])).collect(),
        )
    }

    pub fn kind(&self) -> TermKind {
        let (Self::AnyOf(kind, _) | Self::Part(kind, _)) = self;
        *kind
    }

    pub fn may_be_met_by(&self, stored: &[u8]) -> bool {
        match self {
            Self::AnyOf(_, hashes) => {
                let (present, _) = stored.as_chunks();
                hashes.iter().any(|hash| present.binary_search(hash).is_ok())
            }
            Self::Part(_, part) => str::from_utf8(stored).is_ok_and(|names| names.contains(part)),
        }
    }
}

impl Terms {
    pub fn add(&mut self, kind: TermKind, value: Option<&str>) {
        let Some(value) = value else { return };
        match kind {
            TermKind::EventNames if self.event_names.last().is_some_and(|last| last == value) => {}
            TermKind::EventNames => self.event_names.push(value.to_owned()),
            TermKind::User | TermKind::UserNames => {
                let name = fold(value);
                self.hashes[TermKind::User as usize].push(hash(&[&name]));
                self.user_names.push(name);
            }
            _ => self.hashes[kind as usize].push(hash(&[value])),
        }
    }

    pub fn add_outcome(&mut self, endpoint: Option<&str>, outcome: Option<&str>) {
        let Some(outcome) = outcome else { return };
        let of_endpoint = hash(&[outcome, endpoint.unwrap_or_default()]);
        self.hashes[TermKind::Outcome as usize].extend([hash(&[outcome]), of_endpoint]);
    }

    pub fn stored(&mut self, kind: TermKind) -> Vec<u8> {
        let names = match kind {
            TermKind::EventNames => &mut self.event_names,
            TermKind::UserNames => &mut self.user_names,
            _ => {
                let hashes = &mut self.hashes[kind as usize];
                hashes.sort_unstable_by_key(|[a, b, c]| u32::from_be_bytes([0, *a, *b, *c]));
                hashes.dedup();
                return hashes.concat();
            }
        };
        names.sort_unstable();
        names.dedup();
        names.join("\n").into_bytes()
    }
}

/// The `server_id` or the `token` in a delivery's stored JSON.
pub fn stored_field<'a>(json: &'a [u8], quoted_key: &str) -> Option<Cow<'a, str>> {
    #[derive(Deserialize)]
    struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

    // Inside a string a quote is escaped, so these characters can only be the key.
    let (_, value) = str::from_utf8(json).ok()?.split_once(quoted_key)?;
    Text::deserialize(&mut serde_json::Deserializer::from_str(value)).ok().map(|text| text.0)
}

/// The extra fields in a delivery's stored JSON, each as `NAME=VALUE`.
pub fn stored_extra(json: &[u8]) -> Vec<String> {
    let read = || {
        let (_, value) = str::from_utf8(json).ok()?.split_once(r#","extra":"#)?;
        BTreeMap::<String, String>::deserialize(&mut serde_json::Deserializer::from_str(value)).ok()
    };
    read().into_iter().flatten().map(|(name, value)| format!("{name}={value}")).collect()
}

pub const SERVER_ID_KEY: &str = r#","server_id":"#;
pub const TOKEN_KEY: &str = r#","token":"#;
