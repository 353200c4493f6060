//! The tables that apply to the whole daemon.

use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use secrecy::ExposeSecret;
use url::Url;

use super::section::Section;
use crate::endpoint::url::{login_flaw, web_url};
use crate::endpoint::validate::label;
use crate::error::Problem;
use crate::event::{
    EXTRA_NAME_RULE, FIELD_NAMES, FieldMapping, FieldSource, MAX_EXTRA_FIELDS, NAMED_PROPERTIES,
    is_extra_name,
};
use crate::secret::{SecretUrl, Secrets};
use crate::text::{NAME_RULE, is_name};
use crate::time::parse_span;

pub const DEFAULT_AUDIT_PATH: &str = "hookhop.db";
const DEFAULT_BROKER: &str = "amqp://guest:guest@127.0.0.1:5672/%2f";
/// Escaping can double an event in our own messages, and RabbitMQ 4 takes 16 MiB by default.
const MAX_EVENT_SIZE_LIMIT: u64 = 4 << 20;

#[derive(Clone, Debug, PartialEq)]
pub struct BrokerSettings {
    /// An error only when secrets were skipped and `url_file` cannot be read.
    pub nodes: Result<Vec<SecretUrl>, Problem>,
    pub prefix: String,
    pub prefetch: u16,
    pub ca_file: Option<PathBuf>,
    pub client_certificate: Option<(PathBuf, PathBuf)>,
}

#[derive(Clone, Debug)]
pub struct SourceSettings {
    pub queue: String,
    pub declare: bool,
    pub mapping: FieldMapping,
}

#[derive(Clone, Debug)]
pub struct AuditSettings {
    pub path: PathBuf,
    /// `None` keeps everything.
    pub retention: Option<Duration>,
}

#[derive(Clone, Debug)]
pub struct DeliverySettings {
    pub allow_networks: Vec<IpNet>,
    pub max_event_size: usize,
    pub max_open_requests: usize,
    pub max_open_per_host: usize,
    pub ca_file: Option<PathBuf>,
    pub proxy: Option<SecretUrl>,
    /// The proxy looks names up, and so is their address guard.
    pub proxy_resolves: bool,
}

impl BrokerSettings {
    pub(super) const KEYS: &[&str] = &[
        "url",
        "url_file",
        "prefix",
        "prefetch",
        "ca_file",
        "client_cert_file",
        "client_key_file",
    ];

    pub(super) fn read(root: &Section<'_>, secrets: Secrets) -> Result<Self, Problem> {
        let table = root.table("broker")?.expecting(Self::KEYS)?;
        let nodes = match Self::nodes(&table) {
            Err(problem) if secrets == Secrets::Read || !table.has("url_file") => {
                return Err(problem);
            }
            nodes => nodes,
        };
        let is_prefix = |text: &str| {
            (is_name(text) && !text.starts_with("amq.") && text != "amq").then(|| text.to_owned())
        };
        Ok(Self {
            nodes,
            prefix: table
                .parsed("prefix", NAME_RULE, is_prefix)?
                .unwrap_or_else(|| "hookhop".into()),
            prefetch: table.number("prefetch", 1..=2000)?.map_or(2000, |count| count as u16),
            ca_file: table.path("ca_file")?,
            client_certificate: table.client_certificate()?,
        })
    }

    fn nodes(table: &Section<'_>) -> Result<Vec<SecretUrl>, Problem> {
        let (key, texts) = if table.has("url_file") {
            let lines = table.secret("url", Secrets::Read)?.unwrap_or_default();
            ("url_file", lines.expose_secret().split_whitespace().map(str::to_owned).collect())
        } else {
            ("url", table.texts("url")?.unwrap_or_else(|| vec![DEFAULT_BROKER.into()]))
        };
        let bad = || {
            table.bad(key, "is not an AMQP URL", "write amqp://USER:PASSWORD@HOST:5672/%2f, and percent-encode / # ? @ % in the password")
        };
        // An unescaped `/` or `?` in the password pushes the `@` out of the authority.
        let is_amqp = |url: &Url| {
            matches!(url.scheme(), "amqp" | "amqps")
                && url.has_host()
                && !url[url::Position::BeforePath..].contains('@')
        };
        let nodes = texts.iter().map(|text| {
            let is_intact = |url: &Url| login_flaw(text, url).is_none();
            text.parse().ok().filter(is_amqp).filter(is_intact).map(SecretUrl)
        });
        nodes.collect::<Option<Vec<_>>>().filter(|nodes| !nodes.is_empty()).ok_or_else(bad)
    }
}

impl SourceSettings {
    pub(super) const KEYS: &[&str] =
        &["queue", "declare", "root", "event", "default_event", "event_names", "fields", "extra"];

    pub(super) fn read_all(root: &Section<'_>, prefix: &str) -> Result<Vec<Self>, Problem> {
        let mut sources: Vec<Self> = Vec::new();
        for table in root.tables("sources")? {
            let table = table.expecting(Self::KEYS)?;
            let queue = table.required("queue", "votes")?;
            let own = queue.strip_prefix(prefix).unwrap_or_default();
            if queue.len() > 255 {
                return Err(table.bad(
                    "queue",
                    "is longer than AMQP allows",
                    "use at most 255 bytes",
                ));
            }
            if [".due", ".held", ".parked", ".backlog", ".recheck"].contains(&own)
                || [".wait.", ".holder."].iter().any(|start| own.starts_with(start))
            {
                return Err(table.bad(
                    "queue",
                    "is one of hookhop's own queues",
                    "name the queue that your site publishes to",
                ));
            }
            if sources.iter().any(|source| source.queue == queue) {
                return Err(table.bad(
                    "queue",
                    "is listed twice",
                    "keep one [[sources]] for each queue",
                ));
            }
            let declare = table.flag("declare")?.unwrap_or(false);
            sources.push(Self { queue, declare, mapping: Self::mapping(&table)? });
        }
        Ok(sources)
    }

    fn mapping(source: &Section<'_>) -> Result<FieldMapping, Problem> {
        let fields = source.table("fields")?.expecting(FIELD_NAMES)?;
        let pointer = |text: &str| text.starts_with('/').then(|| text.to_owned());
        let mut mapping = FieldMapping {
            root: source.parsed("root", "a JSON pointer, such as \"/payload\"", pointer)?,
            event: source.parsed("event", "an event name", label)?,
            default_event: source.parsed("default_event", "an event name", label)?,
            ..FieldMapping::default()
        };
        let names = source.table("event_names")?;
        for theirs in names.keys() {
            let ours = names.parsed(theirs, "an event name", label).map_err(|problem| Problem {
                hint: "write \"THEIR NAME\" = \"heart.counted\", with both in quotes".into(),
                ..problem
            })?;
            mapping.event_names.extend(ours.map(|ours| (theirs.trim().to_owned(), ours)));
        }
        let expected = format!(
            "a JSON pointer such as \"/vote/id\", \"amqp:header/NAME\", or \"amqp:\" and one of {}",
            NAMED_PROPERTIES.join(", ")
        );
        for field in fields.keys() {
            let source = fields.parsed(field, &expected, FieldSource::parse)?;
            mapping.fields.extend(source.map(|source| (field.to_owned(), source)));
        }
        let extra = source.table("extra")?;
        for name in extra.keys() {
            if !is_extra_name(name) {
                return Err(extra.bad(
                    name,
                    "is not a usable name",
                    format!("use {EXTRA_NAME_RULE}"),
                ));
            } else if FIELD_NAMES.contains(&name) {
                let hint = format!("choose another, such as voter_{name}");
                return Err(extra.bad(name, "has the name of one of hookhop's own fields", hint));
            }
            let source = extra.parsed(name, &expected, FieldSource::parse)?;
            mapping.extra.extend(source.map(|source| (name.to_owned(), source)));
        }
        if mapping.extra.len() > MAX_EXTRA_FIELDS {
            let hint = format!("keep at most {MAX_EXTRA_FIELDS}");
            return Err(source.bad("extra", "has too many fields", hint));
        }
        Ok(mapping)
    }
}

impl AuditSettings {
    pub(super) const KEYS: &[&str] = &["path", "retention"];

    pub(super) fn read(root: &Section<'_>) -> Result<Self, Problem> {
        let table = root.table("audit")?.expecting(Self::KEYS)?;
        let retention = table.parsed(
            "retention",
            "a span such as \"90d\", or \"forever\"",
            |text| match text {
                _ if text.eq_ignore_ascii_case("forever") => Some(None),
                _ => parse_span(text).filter(|span| !span.is_zero()).map(Some),
            },
        )?;
        Ok(Self {
            path: table.path("path")?.unwrap_or_else(|| table.resolve(DEFAULT_AUDIT_PATH)),
            retention: retention.unwrap_or(Some(Duration::from_secs(90 * 24 * 3600))),
        })
    }
}

impl DeliverySettings {
    pub(super) const KEYS: &[&str] = &[
        "allow_networks",
        "max_event_size",
        "max_open_requests",
        "max_open_per_host",
        "ca_file",
        "proxy",
        "proxy_resolves",
    ];

    pub(super) fn read(root: &Section<'_>) -> Result<Self, Problem> {
        let table = root.table("delivery")?.expecting(Self::KEYS)?;
        let size = |text: &str| {
            text.parse::<bytesize::ByteSize>()
                .ok()
                .map(|size| size.0)
                .filter(|size| (256..=MAX_EVENT_SIZE_LIMIT).contains(size))
        };
        let proxy = table.text("proxy")?.map(|text| {
            web_url(&text).map_err(|why| table.bad("proxy", why, "write http://HOST:PORT"))
        });
        let proxy_resolves = table.flag("proxy_resolves")?.unwrap_or(false);
        if proxy_resolves && proxy.is_none() {
            return Err(table.bad(
                "proxy_resolves",
                "is true, and there is no proxy",
                "set delivery.proxy, or remove this key",
            ));
        }
        Ok(Self {
            proxy_resolves,
            allow_networks: table.networks("allow_networks")?,
            max_event_size: table
                .parsed("max_event_size", "a size from \"256B\" to \"4MiB\"", size)?
                .unwrap_or(256 << 10) as usize,
            max_open_requests: table.number("max_open_requests", 1..=100_000)?.unwrap_or(4000)
                as usize,
            max_open_per_host: table.number("max_open_per_host", 1..=100_000)?.unwrap_or(256)
                as usize,
            ca_file: table.path("ca_file")?,
            proxy: proxy.transpose()?,
        })
    }
}
