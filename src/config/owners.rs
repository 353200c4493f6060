//! The tables for a site that lets server owners manage their own endpoints.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use super::section::Section;
use crate::endpoint::validate::{label, protocol_named};
use crate::error::Problem;
use crate::event::is_extra_name;
use crate::time::parse_span;

#[derive(Clone, Debug)]
pub struct RegistrySettings {
    pub path: PathBuf,
    pub allow_networks: Vec<IpNet>,
    pub key_file: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct PortalSettings {
    pub listen: SocketAddr,
    /// Ends in a slash.
    pub public_url: Option<Url>,
    pub frame_ancestors: Vec<String>,
    pub title: String,
    pub color: Option<String>,
    /// What a link with `setup` may choose.
    pub protocols: Vec<&'static str>,
    /// The extra fields that it may name.
    pub extra: Vec<String>,
}

#[derive(Clone, Debug)]
pub struct AlertSettings {
    pub failing_after: Duration,
}

impl RegistrySettings {
    pub(super) const KEYS: &[&str] = &["path", "allow_networks", "key_file"];

    pub(super) fn read(root: &Section<'_>, audit_path: &Path) -> Result<Self, Problem> {
        let table = root.table("registry")?.expecting(Self::KEYS)?;
        let log_name = audit_path.file_stem().unwrap_or_default().to_string_lossy();
        let path = table
            .path("path")?
            .unwrap_or_else(|| audit_path.with_file_name(format!("{log_name}-endpoints.db")));
        if path == audit_path {
            return Err(table.bad(
                "path",
                "is the audit log's",
                "name another file, or remove this key",
            ));
        }
        Ok(Self {
            path,
            allow_networks: table.networks("allow_networks")?,
            key_file: table.path("key_file")?,
        })
    }
}

impl PortalSettings {
    pub(super) const KEYS: &[&str] =
        &["listen", "public_url", "frame_ancestors", "title", "color", "protocols", "extra"];
    const USUAL_PROTOCOLS: [&str; 5] =
        ["mmolove-reward", "votifier", "votifier-v1", "postback", "claim"];

    pub(super) fn read(root: &Section<'_>) -> Result<Option<Self>, Problem> {
        if !root.has("portal") {
            return Ok(None);
        }
        let table = root.table("portal")?.expecting(Self::KEYS)?;
        let base = |text: &str| {
            let url: Url = format!("{}/", text.trim_end_matches('/')).parse().ok()?;
            (matches!(url.scheme(), "http" | "https") && url.query().or(url.fragment()).is_none())
                .then_some(url)
        };
        // These go into a header, where a semicolon would start a rule of its own.
        let origin = |text: &str| {
            let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || ":/.-*[]".contains(c));
            (text == "'self'" || (is_plain && !text.is_empty()))
                .then(|| text.trim_end_matches('/').to_owned())
        };
        let color = |text: &str| {
            let digits = text.strip_prefix('#')?;
            ([3, 6].contains(&digits.len()) && digits.chars().all(|c| c.is_ascii_hexdigit()))
                .then(|| text.to_owned())
        };
        let protocol = |name: &String| {
            protocol_named(name).map(|it| it.name).map_err(|bad| table.refuse("protocols", bad))
        };
        let protocols = match table.texts("protocols")? {
            Some(names) => names.iter().map(protocol).collect::<Result<_, _>>()?,
            None => Self::USUAL_PROTOCOLS.into(),
        };
        let extra_name = |text: &str| is_extra_name(text).then(|| text.to_owned());
        Ok(Some(Self {
            protocols,
            extra: table
                .parsed_list("extra", "the names in a source's `extra`", extra_name)?
                .unwrap_or_default(),
            listen: table.listen_address(9465)?,
            public_url: table.parsed(
                "public_url",
                "a URL such as \"https://hooks.example.com/portal\"",
                base,
            )?,
            frame_ancestors: table
                .parsed_list("frame_ancestors", "origins such as \"https://example.com\"", origin)?
                .unwrap_or_default(),
            title: table
                .parsed("title", "one line of text", label)?
                .unwrap_or_else(|| "Deliveries".into()),
            color: table.parsed("color", "a colour such as \"#7c3aed\"", color)?,
        }))
    }
}

impl AlertSettings {
    pub(super) const KEYS: &[&str] = &["failing_after"];

    pub(super) fn read(root: &Section<'_>) -> Result<Self, Problem> {
        let table = root.table("alerts")?.expecting(Self::KEYS)?;
        let failing_after = table.parsed("failing_after", "a span such as \"5m\"", parse_span)?;
        Ok(Self { failing_after: failing_after.unwrap_or(Duration::from_secs(5 * 60)) })
    }
}
