//! The tables for a site that lets server owners manage their own endpoints.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use super::section::Section;
use super::table::table;
use super::tables::AuditSettings;
use crate::endpoint::validate::{label, protocol_named};
use crate::error::Problem;
use crate::event::is_extra_name;
use crate::time::{format_span, parse_span};

const USUAL_PROTOCOLS: [&str; 5] =
    ["mmolove-reward", "votifier", "votifier-v1", "postback", "claim"];

table! {
    pub struct RegistrySettings {
        path: PathBuf = registry_path;
        allow_networks: Vec<IpNet> = Section::networks;
        key_file: Option<PathBuf> = Section::path;
    }
}

table! {
    pub struct PortalSettings {
        listen: SocketAddr = |table, _| table.listen_address(9465);
        /// Ends in a slash.
        public_url: Option<Url> = public_url => |url| url.as_ref().map(Url::as_str).into();
        frame_ancestors: Vec<String> = frame_ancestors;
        title: String = title;
        color: Option<String> = color;
        /// What a link with `setup` may choose.
        protocols: Vec<&'static str> = protocols;
        /// The extra fields that it may name.
        extra: Vec<String> = extra_names;
    }
}

table! {
    pub struct AlertSettings {
        failing_after: Duration = failing_after => |span| format_span(*span).into();
    }
}

fn registry_path(table: &Section<'_>, key: &str) -> Result<PathBuf, Problem> {
    let log = AuditSettings::read(table.whole_config().table("audit")?)?.path;
    let log_name = log.file_stem().unwrap_or_default().to_string_lossy();
    let path = table.path(key)?.unwrap_or(log.with_file_name(format!("{log_name}-endpoints.db")));
    if path == log {
        return Err(table.bad(key, "is the audit log's", "name another file, or remove this key"));
    }
    Ok(path)
}

fn public_url(table: &Section<'_>, key: &str) -> Result<Option<Url>, Problem> {
    table.parsed(key, "a URL such as \"https://hooks.example.com/portal\"", |text| {
        let url: Url = format!("{}/", text.trim_end_matches('/')).parse().ok()?;
        (matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none())
            .then_some(url)
    })
}

/// These go into a header, where a semicolon would start a rule of its own.
fn frame_ancestors(table: &Section<'_>, key: &str) -> Result<Vec<String>, Problem> {
    let origins = table.parsed_list(key, "origins such as \"https://example.com\"", |text| {
        let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-*[]".contains(c));
        (text == "'self'" || (is_plain && !text.is_empty()))
            .then(|| text.trim_end_matches('/').to_owned())
    });
    origins.map(Option::unwrap_or_default)
}

fn title(table: &Section<'_>, key: &str) -> Result<String, Problem> {
    Ok(table.parsed(key, "one line of text", label)?.unwrap_or("Deliveries".into()))
}

fn color(table: &Section<'_>, key: &str) -> Result<Option<String>, Problem> {
    table.parsed(key, "a colour such as \"#7c3aed\"", |text| {
        let digits = text.strip_prefix('#')?;
        ([3, 6].contains(&digits.len()) && digits.chars().all(|c| c.is_ascii_hexdigit()))
            .then(|| text.to_owned())
    })
}

fn protocols(table: &Section<'_>, key: &str) -> Result<Vec<&'static str>, Problem> {
    let Some(names) = table.texts(key)? else { return Ok(USUAL_PROTOCOLS.into()) };
    let known = names.iter().map(|name| protocol_named(name).map(|it| it.name));
    known.collect::<Result<_, _>>().map_err(|bad| table.refuse(key, bad))
}

fn extra_names(table: &Section<'_>, key: &str) -> Result<Vec<String>, Problem> {
    let name = |text: &str| is_extra_name(text).then(|| text.to_owned());
    Ok(table.parsed_list(key, "the names in a source's `extra`", name)?.unwrap_or_default())
}

fn failing_after(table: &Section<'_>, key: &str) -> Result<Duration, Problem> {
    Ok(table
        .parsed(key, "a span such as \"5m\"", parse_span)?
        .unwrap_or(Duration::from_secs(5 * 60)))
}
