//! What an owner may change of an endpoint. Nothing of the site's may reach the owner by such a
//! change: no header, no secret, and no extra field that the site has not offered. No I/O.

use serde_json::Value;

use crate::config::PortalSettings;
use crate::endpoint::validate::protocol_named;
use crate::endpoint::{Endpoint, keys};
use crate::error::Refusal;
use crate::manage::manager::Result;
use crate::protocol::expect::{EXPECT, EXPECT_EXACT};
use crate::protocol::key::Key;
use crate::protocol::votifier_v1::{EXPECT_OK, PUBLIC_KEY};
use crate::protocol::{EventKinds, Protocol, SecretUse, Wire, template, vote};
use crate::registry::{Current, Document};
use crate::secret::MASK;

const REWARD_FORMS: [&str; 2] = ["mmolove-reward", "mmolove-reward-get"];
/// They say what success looks like, which holds for one receiver only.
const SUCCESS_KEYS: [&str; 3] = [EXPECT.name, EXPECT_EXACT.name, EXPECT_OK.name];

#[derive(Clone, Copy)]
pub enum Scope<'a> {
    /// The URL, the form of a reward, and what success looks like.
    Edit,
    /// Also the protocol, its own keys and the secret.
    Setup(&'a PortalSettings),
}

fn ask_the_site(field: &str, what: &str) -> Refusal {
    Refusal::invalid(field, what, "ask the site")
}

/// The protocols to which `setup` may change this one. An endpoint that does another job, such as a
/// chat message, must not become a second reward.
pub fn choices(current: &Protocol, portal: &PortalSettings) -> Vec<&'static str> {
    let is_open = current.carries == EventKinds::Votes || portal.protocols.contains(&current.name);
    if is_open { portal.protocols.clone() } else { Vec::new() }
}

/// The `PATCH` that carries out `request`, if it is allowed.
pub fn changes_for(mut request: Document, current: &Current, scope: Scope<'_>) -> Result<Document> {
    let old = &current.endpoint;
    request
        .retain(|key, value| !(value.is_null() && ["url", "protocol", "secret"].contains(&&**key)));
    let protocol = chosen_protocol(&request, old.protocol, scope)?;
    for (key, value) in &request {
        let is_own = protocol.keys.iter().any(|own| own.name == key);
        let is_allowed = match scope {
            _ if key == "url" || key == "protocol" => true,
            Scope::Edit => is_own && SUCCESS_KEYS.contains(&key.as_str()),
            Scope::Setup(_) => is_own || key == "secret",
        };
        if !is_allowed {
            return Err(ask_the_site(key, "is not a setting that this link can change"));
        }
        if (key == "url" || key == "secret") && value.as_str().is_none_or(|it| it.trim().is_empty())
        {
            return Err(Refusal::invalid(key, "is blank, or is not text", "fill it in"));
        }
    }
    let mut changes = request.clone();
    for left in
        old.protocol.keys.iter().filter(|key| !protocol.keys.iter().any(|it| it.name == key.name))
    {
        changes.insert(left.name.into(), Value::Null);
    }
    if std::mem::discriminant(&protocol.wire) != std::mem::discriminant(&old.protocol.wire) {
        if !matches!(protocol.wire, Wire::None) && !request.contains_key("url") {
            return Err(Refusal::invalid("url", "is missing", "give the address to send to"));
        }
        changes.entry("url").or_insert(Value::Null);
    }
    if !is_same_kind(protocol, old.protocol) {
        for key in SUCCESS_KEYS {
            changes.entry(key).or_insert(Value::Null);
        }
    }
    let new = current.patched(changes.clone())?;
    if new.url_hash() != old.url_hash()
        || new.values.text(&PUBLIC_KEY) != old.values.text(&PUBLIC_KEY)
    {
        changes.entry(EXPECT_OK.name).or_insert(Value::Null);
    }
    check_extra_fields(old, &new, scope)?;
    if new.host != old.host && old.values.get(&keys::HEADERS).is_some() {
        let what = "cannot move to another host, since the site sends headers of its own there";
        return Err(ask_the_site("url", what));
    }
    match scope {
        Scope::Edit if has_secret_in_url(&new) && !has_secret_in_url(old) => {
            Err(ask_the_site("url", "has a placeholder that only the site may add"))
        }
        Scope::Edit => Ok(changes),
        Scope::Setup(_) => check_secrets(current, &new, &request).map(|()| changes),
    }
}

fn is_same_kind(one: &Protocol, other: &Protocol) -> bool {
    one.name == other.name || [one.name, other.name].iter().all(|it| REWARD_FORMS.contains(it))
}

fn chosen_protocol(
    request: &Document,
    current: &'static Protocol,
    scope: Scope<'_>,
) -> Result<&'static Protocol> {
    let Some(name) = request.get("protocol") else { return Ok(current) };
    let offered = match scope {
        Scope::Edit => Vec::new(),
        Scope::Setup(portal) => choices(current, portal),
    };
    let is_allowed = |new: &&Protocol| is_same_kind(new, current) || offered.contains(&new.name);
    let chosen = name.as_str().and_then(|name| protocol_named(name).ok());
    chosen.filter(is_allowed).ok_or_else(|| match scope {
        Scope::Edit => {
            ask_the_site("protocol", "can only change between the two forms of a reward")
        }
        Scope::Setup(_) => ask_the_site("protocol", "is not one that the site offers"),
    })
}

fn has_secret_in_url(endpoint: &Endpoint) -> bool {
    endpoint.values.secret(&keys::URL).is_some_and(|url| url.contains("{secret}"))
}

/// With those that it names through `{player}`.
fn extra_named_by<'a>(endpoint: &'a Endpoint, key: &Key) -> Vec<&'a str> {
    if key.name == vote::SEND_EXTRA.name {
        return endpoint.values.texts(key).into_iter().flatten().map(String::as_str).collect();
    }
    let mut texts = endpoint.values.all_texts(key);
    if texts.iter().any(|text| text.contains("{player}")) {
        texts.extend(endpoint.values.text(&vote::PLAYER));
    }
    texts.into_iter().flat_map(template::extra_names).collect()
}

/// A postback's hashes are not, and nor is its `player`, which is only a placeholder for other keys.
fn is_sent_in_the_clear(endpoint: &Endpoint, key: &Key) -> bool {
    match endpoint.protocol.secret {
        SecretUse::Placeholder(places) => places.sent_by.iter().any(|it| it.name == key.name),
        _ => true,
    }
}

/// An owner may name only the fields that the site offers, or sends to this endpoint already.
fn check_extra_fields(old: &Endpoint, new: &Endpoint, scope: Scope<'_>) -> Result<()> {
    let sent = old.keys_with_texts().filter(|key| is_sent_in_the_clear(old, key));
    let mut allowed: Vec<_> = sent.flat_map(|key| extra_named_by(old, key)).collect();
    if let Scope::Setup(portal) = scope {
        allowed.extend(portal.extra.iter().map(String::as_str));
    }
    for key in new.keys_with_texts() {
        let stays_hidden = !is_sent_in_the_clear(new, key)
            && old.values.all_texts(key) == new.values.all_texts(key);
        if !stays_hidden && !extra_named_by(new, key).iter().all(|it| allowed.contains(it)) {
            return Err(ask_the_site(key.name, "names a field that only the site may add"));
        }
    }
    Ok(())
}

/// What a request carries in the clear goes to a new place only if the owner knows it.
fn check_secrets(current: &Current, new: &Endpoint, request: &Document) -> Result<()> {
    let old = &current.endpoint;
    let has_moved = new.host != old.host;
    let sends_secret = |it: &Endpoint| it.protocol.secret.is_sent(&it.values);
    let is_given = request.get("secret").is_some_and(|secret| secret != MASK);
    let is_known = is_given || current.secret_is_owners || old.secret().is_none();
    if sends_secret(new) && (has_moved || !sends_secret(old)) && !is_known {
        let hint = "give the key that your script checks, or get a new secret first";
        return Err(Refusal::invalid("secret", "is needed for this change", hint));
    }
    for key in new.protocol.keys.iter().filter(|_| has_moved) {
        for (name, text) in new.values.table(key) {
            let given = request.get(key.name).and_then(|table| table.get(name));
            if template::may_hide_key(text) && given.is_none_or(|given| given == MASK) {
                let what = "has a hidden value, which cannot move to another host";
                return Err(Refusal::invalid(key.name, what, "type each value again"));
            }
        }
    }
    Ok(())
}
