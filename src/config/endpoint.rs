//! Reads the `[endpoints.NAME]` tables, by the table of keys in `endpoint::keys`.

use std::sync::LazyLock;

use serde_json::Map;

use super::defaults::EndpointDefaults;
use super::key_value::read_value;
use super::layers::Layers;
use super::section::Section;
use crate::endpoint::url::receiver_url;
use crate::endpoint::validate::{HeaderRules, protocol_named};
use crate::endpoint::{DefinedIn, Endpoint, keys};
use crate::error::Problem;
use crate::protocol::key::{Defaults, IfMissing, Value, Values};
use crate::protocol::{self, EventKinds, Protocol};
use crate::secret::basic_credentials;
use crate::text::{NAME_RULE, is_name};

pub(super) static FILE_KEYS: LazyLock<Vec<String>> =
    LazyLock::new(|| keys::ALL.iter().flat_map(|key| key.spellings()).collect());
static API_KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| keys::of_api().map(|it| it.name).collect());

pub(super) fn read_all(
    root: &Section<'_>,
    defaults: &EndpointDefaults,
    warnings: &mut Vec<String>,
) -> Result<Vec<Endpoint>, Problem> {
    let all = root.table("endpoints")?;
    let read_one = |name| {
        let endpoint = read(name, &table_of(&all, name)?.expecting(&FILE_KEYS)?, defaults)?;
        warnings.extend(endpoint.warning());
        Ok(endpoint)
    };
    all.keys().map(read_one).collect()
}

/// By the same rules as a file's. But a URL or a secret that is there must be usable.
pub fn endpoint_from_json(
    name: &str,
    settings: &Map<String, serde_json::Value>,
    defaults: &EndpointDefaults,
) -> Result<Endpoint, Problem> {
    let layers = Layers::of_endpoint(name, settings);
    let table = table_of(&Section::root(&layers).table("endpoints")?, name)?;
    let is_only_for_files =
        |key: &&String| !API_KEYS.contains(&key.as_str()) && FILE_KEYS.contains(key);
    if let Some(key) = settings.keys().find(is_only_for_files) {
        let what = "names a file or a variable, which only a config file may";
        return Err(table.bad(key, what, "give the value itself, as `secret` or `ca_pem`"));
    }
    let table = table.expecting(&API_KEYS)?;
    let endpoint = read(name, &table, defaults)?;
    let url = endpoint.values.secret(&keys::URL).filter(|_| endpoint.url.is_none());
    if let Some(Err(why)) = url.map(|text| receiver_url(text, endpoint.protocol.wire)) {
        return Err(table.bad("url", why, "give the receiver's whole URL"));
    }
    let secrets = || endpoint.bad_secret(&[&keys::SECRET]);
    if let Some((key, flaw)) = secrets().or_else(|| endpoint.bad_secret(endpoint.protocol.keys)) {
        let hint = "give another, or leave it out when you create the endpoint";
        return Err(table.bad(key.name, format!("cannot be used: {flaw}"), hint));
    }
    Ok(Endpoint { source: DefinedIn::Api, ..endpoint })
}

fn table_of<'a>(all: &Section<'a>, name: &str) -> Result<Section<'a>, Problem> {
    if !is_name(name) {
        let problem = all.bad(name, "is not a usable endpoint name", format!("use {NAME_RULE}"));
        return Err(Problem { field: Some("name".into()), ..problem });
    }
    all.table(name)
}

fn read(name: &str, table: &Section<'_>, defaults: &EndpointDefaults) -> Result<Endpoint, Problem> {
    let protocol = read_protocol(table)?;
    if protocol.carries != EventKinds::Anything {
        table.required("server_id", "5d41a7c2-90be-4f63-8a17-c3e2f6b04d98")?;
    }
    let Protocol { gaps, timeout, honors_retry_after, events_of_server, .. } = *protocol;
    let events = if table.text("server_id")?.is_some() { events_of_server } else { &["*"] };
    let of_protocol = Defaults { gaps, timeout, honors_retry_after, events };
    let mut values = Values::default();
    let mut from_defaults = Vec::new();
    for key in keys::of(protocol) {
        let value =
            match (read_value(table, key)?, defaults.followed(protocol, key), key.if_missing) {
                (Some(value), ..) => value,
                (None, Some(value), _) => {
                    from_defaults.push(key.name);
                    value.clone()
                }
                (None, None, IfMissing::Default(default)) => default(&of_protocol),
                (None, None, IfMissing::Unset | IfMissing::Unusable) => continue,
            };
        values.0.push((key, value));
    }
    // The key is in the certificate's file, unless it has its own.
    if let Some((_, key_file)) = table.client_certificate()? {
        values.0.push((&keys::CLIENT_KEY_FILE, Value::Path(key_file)));
    }
    (protocol.check_keys)(&values).map_err(|(key, bad)| table.refuse(key.name, bad))?;
    values.0.shrink_to_fit();
    let endpoint =
        Endpoint { from_defaults, ..Endpoint::new(name, protocol, values, table.secrets()) };
    check_headers(table, &endpoint).map(|()| endpoint)
}

fn read_protocol(table: &Section<'_>) -> Result<&'static Protocol, Problem> {
    let name = table.required("protocol", "mmolove-reward")?;
    let protocol = protocol_named(&name).map_err(|bad| table.refuse("protocol", bad))?;
    for written in table.keys() {
        let has_key = |protocol: &&Protocol| protocol.keys.iter().any(|key| key.is_spelt(written));
        if let Some(owner) = protocol::ALL.iter().copied().find(has_key)
            && !has_key(&protocol)
        {
            let what = format!("does nothing for {}", protocol.name);
            return Err(table.bad(written, what, format!("remove it; it is for {}", owner.name)));
        }
    }
    Ok(protocol)
}

/// These rules depend on the contract and the URL.
fn check_headers(table: &Section<'_>, endpoint: &Endpoint) -> Result<(), Problem> {
    let headers = table.table("headers")?;
    let url_has_login =
        endpoint.url.as_ref().is_some_and(|url| basic_credentials(&url.0).is_some());
    let mut rules = HeaderRules { protocol: endpoint.protocol, url_has_login, bytes_so_far: 0 };
    for (name, (_, value)) in headers.keys().zip(endpoint.values.table(&keys::HEADERS)) {
        let refuse = |bad| Problem { field: Some("headers".into()), ..headers.refuse(name, bad) };
        rules.check(name, value).map_err(refuse)?;
    }
    Ok(())
}
