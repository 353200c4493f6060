//! Works out the source settings that would read a skipped message as a vote or a referral. It
//! only ever advises, and only what it has tried on the message.

use serde_json::Value;

use super::fields::wrapped_text;
use super::kinds::vote;
use super::{FieldMapping, FieldSource, Kind, RawMessage, Stage, json, parse, unpack};
use crate::text::json_line;

const MAX_VALUES: usize = 2000;
const MAX_DEPTH: usize = 12;
/// No source takes a larger event.
const MAX_SIZE: usize = 4 << 20;

/// What producers call each field, the likeliest first, without case or separators.
type Synonyms = (&'static str, &'static [&'static str]);
const SERVER: Synonyms = ("server_id", &["serverid", "serveruuid", "gameserverid", "server"]);
const VOTE: [Synonyms; 3] = [
    SERVER,
    ("username", &["username", "playername", "player", "nickname", "ign", "user", "voter"]),
    ("heart_id", &["heartid", "voteid", "id", "uuid", "messageid"]),
];
const REFERRAL: [Synonyms; 3] = [
    SERVER,
    ("token", &["token", "referraltoken"]),
    ("server_event_id", &["servereventid", "eventid", "id", "messageid"]),
];
/// Where frameworks put the class or the task of a message.
const CLASS_KEYS: [&str; 6] =
    ["headertype", "headertypeid", "headertask", "displayname", "messagetype0", "pattern"];

/// A string or a number in the message, or one of its properties.
struct Leaf {
    source: FieldSource,
    /// Its key, and that with its parent's in front.
    names: [String; 2],
    value: String,
}

pub const INTRODUCTION: &str = "If this is a vote or a referral, these lines read it:";

/// A whole `[[sources]]` table, or nothing.
pub fn source_lines(raw: &RawMessage) -> Vec<String> {
    let Some(mapping) = mapping_for(raw) else { return Vec::new() };
    let head = ["[[sources]]".into(), format!("queue = {}", json_line(&raw.origin.queue))];
    head.into_iter().chain(mapping.to_toml()).collect()
}

fn mapping_for(raw: &RawMessage) -> Option<FieldMapping> {
    let reads = |mapping: &FieldMapping| {
        let parsed = parse(raw, mapping, MAX_SIZE, String::new);
        parsed.is_ok_and(|it| {
            !matches!(it.event.kind, Kind::Other(_))
                && (it.event.username().is_some() || !matches!(it.event.kind, Kind::Vote(_)))
        })
    };
    if reads(&FieldMapping::PLAIN) {
        return None;
    }
    let leaves = leaves(raw)?;
    let is_ours = |name: &str| vote::NAMES.contains(&name) || name.parse::<Stage>().is_ok();
    let own_name = leaves.iter().find(|leaf| is_ours(&leaf.value));
    let is_referral = own_name.is_some_and(|leaf| leaf.value.parse::<Stage>().is_ok());
    let wanted = if is_referral { REFERRAL } else { VOTE };
    let found = wanted.map(|(field, synonyms)| Some((field, only(&leaves, synonyms)?)));
    let mut found: Vec<_> = found.into_iter().collect::<Option<_>>()?;

    let mut mapping = FieldMapping { root: common_parent(&found), ..FieldMapping::default() };
    match own_name.or_else(|| only(&leaves, &CLASS_KEYS)) {
        Some(name) => {
            if own_name.is_none() {
                mapping.event_names.insert(name.value.clone(), vote::NAMES[0].into());
            }
            found.push(("event", name));
        }
        None => mapping.event = Some(vote::NAMES[0].into()),
    }
    for (field, leaf) in found {
        let source = relative(&leaf.source, mapping.root.as_deref());
        let is_usual = matches!(&source, FieldSource::Pointer(path) if plain(&path[1..]) == plain(field) && !path[1..].contains('/'));
        if !is_usual {
            mapping.fields.insert(field.into(), source);
        }
    }
    reads(&mapping).then_some(mapping)
}

/// The leaf with the likeliest of these names, unless others of that name have other values.
fn only<'a>(leaves: &'a [Leaf], names: &[&str]) -> Option<&'a Leaf> {
    names.iter().find_map(|name| {
        let mut named = leaves.iter().filter(|leaf| leaf.names.iter().any(|it| it == name));
        let first = named.next()?;
        named.all(|other| other.value == first.value).then_some(first)
    })
}

/// The innermost object that holds the first two of these.
fn common_parent(found: &[(&str, &Leaf)]) -> Option<String> {
    let paths = found.iter().take(2).filter_map(|(_, leaf)| match &leaf.source {
        FieldSource::Pointer(path) => Some(path.as_str()),
        _ => None,
    });
    let paths: Vec<_> = paths.collect();
    let first = paths.first()?;
    let mut starts = first.rmatch_indices('/').map(|(end, _)| &first[..=end]);
    let start = starts.find(|start| paths.iter().all(|path| path.starts_with(start)))?;
    Some(start[..start.len() - 1].to_owned()).filter(|root| !root.is_empty())
}

fn relative(source: &FieldSource, root: Option<&str>) -> FieldSource {
    let (FieldSource::Pointer(path), Some(root)) = (source, root) else { return source.clone() };
    match path.strip_prefix(root).filter(|rest| rest.starts_with('/')) {
        Some(rest) => FieldSource::Pointer(rest.to_owned()),
        None => FieldSource::MessagePointer(path.clone()),
    }
}

fn plain(name: &str) -> String {
    json::letters(name).filter(|byte| *byte != b'/').map(char::from).collect()
}

fn leaves(raw: &RawMessage) -> Option<Vec<Leaf>> {
    let text = unpack::body_text(raw, MAX_SIZE).ok()?;
    let text = unpack::trim(&text);
    let marked = json::mark_non_numbers(text);
    let mut leaves = Vec::new();
    collect(&serde_json::from_str(marked.as_deref().unwrap_or(text)).ok()?, "", &mut leaves);
    let message_id = raw.origin.message_id.iter().map(|id| ("message_id", id));
    let properties = raw.origin.properties.iter().map(|(name, value)| (name.as_str(), value));
    for (name, value) in message_id.chain(properties) {
        let names =
            [plain(name), plain(name.trim_start_matches("header/").trim_start_matches("x-"))];
        leaves.push(Leaf {
            source: FieldSource::Property(name.into()),
            names,
            value: value.clone(),
        });
    }
    Some(leaves)
}

fn collect(value: &Value, path: &str, leaves: &mut Vec<Leaf>) {
    if leaves.len() >= MAX_VALUES || path.matches('/').count() > MAX_DEPTH {
        return;
    }
    if let Some(text) = wrapped_text(value) {
        return collect(&text.into(), path, leaves);
    }
    let mut enter = |key: &str, inner| {
        collect(inner, &format!("{path}/{}", key.replace('~', "~0").replace('/', "~1")), leaves);
    };
    match value {
        Value::Object(members) => members.iter().for_each(|(key, inner)| enter(key, inner)),
        Value::Array(elements) => {
            elements.iter().enumerate().for_each(|(index, inner)| enter(&index.to_string(), inner));
        }
        Value::String(_) | Value::Number(_) => {
            let json = value.to_string();
            if let Some(inner) =
                json::document_in(&json).and_then(|it| serde_json::from_str(&it).ok())
            {
                return collect(&inner, path, leaves);
            }
            let mut keys = path.rsplit('/').map(plain);
            let key = keys.next().unwrap_or_default();
            let names = [keys.next().unwrap_or_default() + &key, key];
            let value = value.as_str().map_or(json, str::to_owned);
            leaves.push(Leaf { source: FieldSource::Pointer(path.to_owned()), names, value });
        }
        Value::Null | Value::Bool(_) => {}
    }
}
