//! Reads the `[endpoints.NAME]` tables.

use std::sync::{LazyLock, OnceLock};
use std::time::Duration;

use secrecy::{ExposeSecret, SecretString};

use serde_json::{Map, Value};

use super::layers::Layers;
use super::protocol_options;
use super::section::{Secrets, Section};
use crate::delivery::Schedule;
use crate::delivery::scheduler::LaneLimits;
use crate::endpoint::url::{host_and_port, receiver_url};
use crate::endpoint::validate::{
    HeaderRules, MAX_GAPS, NAME_RULE, event_pattern, gap, is_name, label, spacing, timeout,
};
use crate::endpoint::{DefinedIn, Endpoint};
use crate::error::{Problem, nearest};
use crate::event::normal_id;
use crate::protocol::{self, EventKinds, Protocol};
use crate::secret::{SecretUrl, basic_credentials};
use crate::time::UnixMillis;

pub(super) const KEYS: &[&str] = &[
    "protocol",
    "server_id",
    "url",
    "secret",
    "secret_file",
    "secret_env",
    "previous_secret",
    "previous_secret_file",
    "previous_secret_env",
    "previous_secret_until",
    "key_id",
    "webhook_id",
    "service_name",
    "public_key",
    "method",
    "params",
    "expect",
    "message",
    "verified",
    "events",
    "schedule",
    "timeout",
    "concurrency",
    "rate_limit",
    "honor_retry_after",
    "pause_after_failures",
    "probe",
    "headers",
    "ca_file",
    "ca_pem",
    "client_cert_file",
    "client_key_file",
];

pub(super) fn read_all(
    root: &Section<'_>,
    secrets: Secrets,
    warnings: &mut Vec<String>,
) -> Result<Vec<Endpoint>, Problem> {
    let all = root.table("endpoints")?;
    let read_one = |name| {
        let endpoint = read(name, &table_of(&all, name, KEYS)?, secrets)?;
        warnings.extend(endpoint.warning());
        Ok(endpoint)
    };
    all.keys().map(read_one).collect()
}

/// The keys that name no file and no variable.
pub static API_KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| {
    KEYS.iter().copied().filter(|key| !key.ends_with("_file") && !key.ends_with("_env")).collect()
});

/// By the same rules as a file's. But a URL or a secret that is there must be usable.
pub fn endpoint_from_json(name: &str, settings: &Map<String, Value>) -> Result<Endpoint, Problem> {
    let layers = Layers::of_endpoint(name, settings);
    let all = Section::root(&layers).table("endpoints")?;
    if let Some(key) = settings
        .keys()
        .find(|key| KEYS.contains(&key.as_str()) && !API_KEYS.contains(&key.as_str()))
    {
        return Err(all.table(name)?.bad(
            key,
            "names a file or a variable, which only a config file may",
            "give the value itself, as `secret` or `ca_pem`",
        ));
    }
    let table = table_of(&all, name, &API_KEYS)?;
    let endpoint = read(name, &table, Secrets::Read)?;
    if let Some(Err(why)) =
        table.text("url")?.map(|text| receiver_url(&text, endpoint.protocol.wire))
    {
        return Err(table.bad("url", why, "give the receiver's whole URL"));
    }
    for (key, secret) in
        [("secret", &endpoint.secret), ("previous_secret", &endpoint.previous_secret)]
    {
        if let Some(flaw) =
            secret.as_ref().and_then(|it| endpoint.protocol.secret.flaw(Some(it.expose_secret())))
        {
            return Err(table.bad(
                key,
                format!("cannot be used: {flaw}"),
                "give another, or leave it out when you create the endpoint",
            ));
        }
    }
    Ok(Endpoint { source: DefinedIn::Api, ..endpoint })
}

fn table_of<'a>(all: &Section<'a>, name: &str, keys: &[&str]) -> Result<Section<'a>, Problem> {
    if !is_name(name) {
        let problem = all.bad(name, "is not a usable endpoint name", format!("use {NAME_RULE}"));
        return Err(Problem { field: Some("name".into()), ..problem });
    }
    all.table(name)?.expecting(keys)
}

fn read(name: &str, table: &Section<'_>, secrets: Secrets) -> Result<Endpoint, Problem> {
    let protocol = read_protocol(table)?;
    let server_id = match protocol.carries {
        EventKinds::Anything => table.text("server_id")?,
        _ => Some(table.required("server_id", "5d41a7c2-90be-4f63-8a17-c3e2f6b04d98")?),
    };
    let url =
        table.text("url")?.ok_or("is missing").and_then(|text| receiver_url(&text, protocol.wire));
    let secret = table.secret("secret", secrets)?;
    let previous_secret = table.secret("previous_secret", secrets)?;
    let options = protocol_options::read(table, protocol)?;
    let default_events = if protocol.options.contains(&"message") && server_id.is_some() {
        &["*", "heart.counted"][..]
    } else {
        &["*"]
    };
    let secret_flaw = match secrets {
        _ if options.uses_secret() && secret.is_none() => {
            Some("it has no secret, and its params use one")
        }
        _ if protocol.options.contains(&"public_key") && options.public_key.is_none() => {
            Some("it has no public_key")
        }
        Secrets::Skip if secret.is_some() => None,
        _ => protocol.secret.flaw(secret.as_ref().map(ExposeSecret::expose_secret)),
    };
    let flaw =
        url.as_ref().err().map(|why| format!("its url {why}")).or(secret_flaw.map(Into::into));
    let url = url.ok();
    Ok(Endpoint {
        name: name.into(),
        source: DefinedIn::File,
        created_at: None,
        previous_secret_until: table.parsed(
            "previous_secret_until",
            "a time such as \"2026-06-01T12:00:00Z\"",
            UnixMillis::parse,
        )?,
        probe: table.parsed("probe", "a span from \"1ms\" to \"30d\"", gap)?,
        ca_pem: table.text("ca_pem")?.map(Into::into),
        protocol,
        server_id: server_id.map(normal_id),
        host: url.as_ref().map(|url| host_and_port(&url.0)).unwrap_or_default().into(),
        secret,
        previous_secret,
        key_id: table.parsed("key_id", NAME_RULE, |text| is_name(text).then(|| text.to_owned()))?,
        webhook_id: table.parsed("webhook_id", "a number or a name", label)?,
        options,
        flaw,
        verified: table.flag("verified")?.unwrap_or(true),
        events: table
            .parsed_list("events", "exact names, \"wallet.*\" or \"*\"", event_pattern)?
            .unwrap_or_else(|| default_events.iter().map(ToString::to_string).collect()),
        schedule: read_schedule(table, protocol)?,
        timeout: table
            .parsed("timeout", "a span from \"1ms\" to \"60s\"", timeout)?
            .unwrap_or(protocol.timeout),
        limits: LaneLimits {
            concurrency: table.number("concurrency", 1..=2000)?.unwrap_or(16) as usize,
            spacing: table.parsed(
                "rate_limit",
                "a rate such as \"50/s\", \"600/m\" or \"5/10s\"",
                spacing,
            )?,
        },
        rate_limit: table.text("rate_limit")?,
        honor_retry_after: table.flag("honor_retry_after")?.unwrap_or(protocol.honors_retry_after),
        pause_after_failures: table.number("pause_after_failures", 1..=1_000_000)?,
        headers: read_headers(&table.table("headers")?, protocol, url.as_ref())?,
        ca_file: table.path("ca_file")?,
        client_certificate: table.client_certificate()?,
        url,
        masker: OnceLock::new(),
    })
}

fn read_protocol(table: &Section<'_>) -> Result<&'static Protocol, Problem> {
    let name = table.required("protocol", "mmolove-reward")?;
    let names = || protocol::ALL.iter().map(|protocol| protocol.name);
    let protocol = protocol::named(&name.to_lowercase()).ok_or_else(|| {
        let meant = nearest(&name, names())
            .map(|meant| format!("did you mean \"{meant}\"? "))
            .unwrap_or_default();
        table.bad(
            "protocol",
            format!("cannot be {name:?}"),
            format!("{meant}The protocols are {}", names().collect::<Vec<_>>().join(", ")),
        )
    })?;
    let options =
        protocol::ALL.iter().flat_map(|other| other.options.iter().map(|key| (*key, other.name)));
    match options.into_iter().find(|(key, _)| table.has(key) && !protocol.options.contains(key)) {
        Some((key, owner)) => Err(table.bad(
            key,
            format!("does nothing for {}", protocol.name),
            format!("remove it; it is for {owner}"),
        )),
        None => Ok(protocol),
    }
}

fn read_schedule(table: &Section<'_>, protocol: &Protocol) -> Result<Schedule, Problem> {
    match table.parsed_list(
        "schedule",
        "spans from \"1ms\" to \"30d\", such as [\"1m\", \"5m\"]",
        gap,
    )? {
        Some(gaps) if gaps.len() > MAX_GAPS => {
            Err(table.bad("schedule", "is too long", format!("use at most {MAX_GAPS} gaps")))
        }
        Some(gaps) => Ok(gaps.into_iter().collect()),
        None => Ok(protocol.gaps.iter().copied().map(Duration::from_secs).collect()),
    }
}

fn read_headers(
    table: &Section<'_>,
    protocol: &Protocol,
    url: Option<&SecretUrl>,
) -> Result<Vec<(String, SecretString)>, Problem> {
    let url_has_login = url.is_some_and(|url| basic_credentials(&url.0).is_some());
    let mut rules = HeaderRules { protocol, url_has_login, bytes_so_far: 0 };
    let read = |name: &str| {
        let value = table.text(name)?.unwrap_or_default();
        rules
            .check(name, &value)
            .map_err(|error| table.bad(name, error.what, error.hint))
            .map_err(|problem| Problem { field: Some("headers".into()), ..problem })?;
        Ok((name.to_ascii_lowercase(), value.into()))
    };
    table.keys().map(read).collect()
}
