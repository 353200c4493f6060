//! Works out an endpoint's new settings from its old ones and a request. No I/O.

use serde_json::{Map, Value};

use super::error::Result;
use crate::config::EndpointDefaults;
use crate::endpoint::keys;
use crate::error::Refusal;
use crate::protocol::key::{Key, Kind};
use crate::protocol::{self, Protocol, SecretUse};
use crate::secret::{MASK, SecretUrl};

/// An endpoint's settings, by the keys of `[endpoints.NAME]`.
pub type Document = Map<String, Value>;

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum SaveMode {
    /// Creates the endpoint, or replaces all of its keys.
    Replace,
    /// The same, as a part of a whole set.
    Sync,
    /// Changes only the keys that are given.
    Patch,
    PatchOrCreate,
}

impl SaveMode {
    pub fn replaces(self) -> bool {
        matches!(self, Self::Replace | Self::Sync)
    }
}

const OF_ROTATION: [&str; 2] = ["previous_secret", "previous_secret_until"];

fn is_absent(key: &str, value: &Value) -> bool {
    match value {
        Value::Null => true,
        // For these two, an empty list has a meaning of its own.
        _ if [keys::EVENTS.name, keys::SCHEDULE.name].contains(&key) => false,
        // A site's form sends every field, also those of other protocols.
        Value::String(text) if text.trim().is_empty() => true,
        Value::Array(items) if items.is_empty() => {
            matches!(keys::kind_of(key), Some(Kind::Texts(_) | Kind::Statuses))
        }
        Value::Object(members) if members.is_empty() => keys::is_table(key),
        _ => false,
    }
}

/// Whether a request gives this key a value.
pub fn gives(request: &Document, key: &str) -> bool {
    request.get(key).is_some_and(|value| !is_absent(key, value))
}

/// For a PUT, which changes `verified` only if it names it. A database's NULL there is no yes.
pub fn keep_verified(old: Option<&Document>, request: &mut Document) {
    let key = keys::VERIFIED.name;
    if !request.contains_key(key) {
        request.extend(old.and_then(|old| old.get(key)).map(|it| (key.into(), it.clone())));
    } else if !gives(request, key) {
        request.insert(key.into(), false.into());
    }
}

/// Copies from `[defaults]` what `new` lacks. An endpoint that could have had the key keeps what it
/// has, unless a PATCH asks for the default.
pub fn add_defaults(
    old: Option<&Document>,
    new: &mut Document,
    mode: SaveMode,
    defaults: &EndpointDefaults,
) {
    let Some(protocol) = protocol_of(new) else { return };
    for (name, default) in defaults.copied(protocol) {
        let has_key = |old: &&Document| {
            protocol_of(old).is_some_and(|it| keys::of(it).any(|key| key.name == name))
        };
        let value = match old.filter(has_key).map(|old| old.get(name)) {
            Some(None) => continue,
            Some(Some(kept)) if mode.replaces() => kept.clone(),
            _ => default,
        };
        new.entry(name).or_insert(value);
    }
}

/// For a PUT. Secrets that it leaves out or gives masked stay as they are.
pub fn replace(old: Option<&Document>, mut new: Document) -> Result<Document> {
    let names_previous = new.get("previous_secret").is_some_and(|it| !it.is_null());
    new.retain(|key, value| !is_absent(key, value));
    let none = Document::new();
    let old = old.unwrap_or(&none);
    for (key, value) in &mut new {
        unmask(key, value, old.get(key))?;
    }
    if let Some(secret) =
        old.get("secret").filter(|_| !matches!(secret_form(&new), Some(SecretUse::Unused)))
    {
        new.entry("secret").or_insert(secret.clone());
    }
    let goes_on = ["secret", "protocol"].iter().all(|key| new.get(*key) == old.get(*key));
    if goes_on && old.contains_key("previous_secret_until") && !names_previous {
        new.extend(
            OF_ROTATION.iter().filter_map(|key| Some((key.to_string(), old.get(*key)?.clone()))),
        );
    }
    Ok(new)
}

/// For a PATCH. A null removes its key.
pub fn patch(old: &Document, mut changes: Document) -> Result<Document> {
    changes.retain(|key, value| key != "secret" || !is_absent(key, value));
    let mut new = old.clone();
    if changes.get("previous_secret").is_some_and(|it| is_absent("previous_secret", it))
        || ["secret", "protocol"]
            .iter()
            .any(|key| changes.get(*key).is_some_and(|it| Some(it) != old.get(*key) && it != MASK))
    {
        new.retain(|key, _| !OF_ROTATION.contains(&key.as_str()));
    }
    let ends_rotation = !new.contains_key("previous_secret");
    new.extend(changes);
    let mut old = old.clone();
    if ends_rotation {
        old.remove("previous_secret_until");
    }
    replace(Some(&old), new)
}

/// Replaces a masked value, as `GET` shows it, by the stored value that it stands for.
fn unmask(key: &str, value: &mut Value, old: Option<&Value>) -> Result<()> {
    if let Value::Object(members) = value {
        for (name, inner) in members {
            let same_name = old
                .and_then(Value::as_object)
                .and_then(|old| old.iter().find(|(it, _)| it.eq_ignore_ascii_case(name)));
            unmask(key, inner, same_name.map(|(_, old)| old))?;
        }
        return Ok(());
    }
    let Some(text) =
        value.as_str().filter(|text| *text == MASK || (key == "url" && text.contains(MASK)))
    else {
        return Ok(());
    };
    let is_its_mask = |old: &&Value| {
        key != "url"
            || old
                .as_str()
                .and_then(|url| url.parse().ok())
                .is_some_and(|url| SecretUrl(url).to_string() == text)
    };
    let hint = "give the real value, or the masked one exactly as it is shown";
    *value = old
        .filter(is_its_mask)
        .cloned()
        .ok_or_else(|| Refusal::invalid(key, "has a masked part that stands for nothing", hint))?;
    Ok(())
}

fn protocol_of(settings: &Document) -> Option<&'static Protocol> {
    protocol::named(&settings.get("protocol")?.as_str()?.trim().to_lowercase())
}

fn secret_form(settings: &Document) -> Option<SecretUse> {
    protocol_of(settings).map(|protocol| protocol.secret)
}

/// Gives it a secret if it has none and needs one, and returns that.
pub fn add_missing_secret(settings: &mut Document) -> Option<String> {
    let form = secret_form(settings).filter(|_| !settings.contains_key("secret"))?;
    let texts = |key: &Key| settings.get(key.name).map(Value::to_string).unwrap_or_default();
    if let SecretUse::Placeholder(places) = form
        && !places.need_secret(texts)
    {
        return None;
    }
    let secret = form.generate()?;
    settings.insert("secret".into(), secret.as_str().into());
    Some(secret)
}

pub fn changed_keys<'a>(old: &'a Document, new: &'a Document) -> Vec<&'a str> {
    let mut keys: Vec<_> = old
        .keys()
        .chain(new.keys())
        .filter(|key| old.get(*key) != new.get(*key))
        .map(String::as_str)
        .collect();
    keys.sort_unstable();
    keys.dedup();
    keys
}
