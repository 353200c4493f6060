//! The tables that apply to the whole daemon.

use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use secrecy::ExposeSecret;
use serde_json::{Value, json};
use url::Url;

use super::section::Section;
use super::table::table;
use crate::endpoint::url::{login_flaw, web_url};
use crate::endpoint::validate::label;
use crate::error::Problem;
use crate::event::{
    EXTRA_NAME_RULE, FIELD_NAMES, FieldMapping, FieldSource, MAX_EXTRA_FIELDS, NAMED_PROPERTIES,
    is_extra_name,
};
use crate::secret::{SecretUrl, Secrets};
use crate::text::{NAME_RULE, is_name};
use crate::time::{format_span, parse_span};

pub const DEFAULT_AUDIT_PATH: &str = "hookhop.db";
pub const USER_AGENT: &str = concat!("hookhop/", env!("CARGO_PKG_VERSION"));
const DEFAULT_BROKER: &str = "amqp://guest:guest@127.0.0.1:5672/%2f";
/// Escaping can double an event in our own messages, and RabbitMQ 4 takes 16 MiB by default.
const MAX_EVENT_SIZE_LIMIT: u64 = 4 << 20;

table! {
    #[derive(PartialEq)]
    pub struct BrokerSettings {
        /// An error only when secrets were skipped and `url_file` cannot be read.
        nodes [url, url_file]: Result<Vec<SecretUrl>, Problem> =
            |table, _| table.needed_later(broker_nodes(table))
            => |nodes| json!({"url": nodes.as_ref().ok()});
        prefix: String = prefix;
        prefetch: u16 = |table, key| table.number(key, 1..=2000).map(|it| it.unwrap_or(2000) as u16);
        ca_file: Option<PathBuf> = Section::path;
        client_certificate [client_cert_file, client_key_file]: Option<(PathBuf, PathBuf)> =
            |table, _| table.client_certificate()
            => |files| {
                let (chain, key) = files.clone().unzip();
                json!({"client_cert_file": chain, "client_key_file": key})
            };
    }
}

table! {
    pub struct SourceSettings {
        queue: String = source_queue;
        declare: bool = Section::flag_or_false;
        /// [`FieldMapping::to_toml`] prints it.
        mapping [root, event, default_event, event_names, fields, extra]: FieldMapping =
            |table, _| mapping(table) => |_| Value::Null;
    }
}

table! {
    pub struct AuditSettings {
        path: PathBuf = audit_path;
        /// `None` keeps everything.
        retention: Option<Duration> =
            retention => |span| span.map_or("forever".into(), format_days).into();
    }
}

table! {
    pub struct DeliverySettings {
        allow_networks: Vec<IpNet> = Section::networks;
        max_event_size: usize = event_size => |size| format!("{size}B").into();
        max_open_requests: usize = |table, key| request_limit(table, key, 4000);
        max_open_per_host: usize = |table, key| request_limit(table, key, 256);
        ca_file: Option<PathBuf> = Section::path;
        proxy: Option<SecretUrl> = proxy;
        /// The proxy looks names up, and so is their address guard.
        proxy_resolves: bool = proxy_resolves;
        user_agent: String = user_agent;
    }
}

fn prefix(table: &Section<'_>, key: &str) -> Result<String, Problem> {
    let is_prefix = |text: &str| {
        (is_name(text) && !text.starts_with("amq.") && text != "amq").then(|| text.to_owned())
    };
    Ok(table.parsed(key, NAME_RULE, is_prefix)?.unwrap_or("hookhop".into()))
}

fn broker_nodes(table: &Section<'_>) -> Result<Vec<SecretUrl>, Problem> {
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

fn source_queue(table: &Section<'_>, key: &str) -> Result<String, Problem> {
    let queue = table.required(key, "votes")?;
    if queue.len() > 255 {
        return Err(table.bad(key, "is longer than AMQP allows", "use at most 255 bytes"));
    }
    let own = queue
        .strip_prefix(&prefix(&table.whole_config().table("broker")?, "prefix")?)
        .unwrap_or_default();
    if [".due", ".held", ".parked", ".backlog", ".recheck"].contains(&own)
        || [".wait.", ".holder."].iter().any(|start| own.starts_with(start))
    {
        let hint = "name the queue that your site publishes to";
        return Err(table.bad(key, "is one of hookhop's own queues", hint));
    }
    Ok(queue)
}

pub(super) fn read_sources(root: &Section<'_>) -> Result<Vec<SourceSettings>, Problem> {
    let mut sources: Vec<SourceSettings> = Vec::new();
    for table in root.tables("sources")? {
        let repeated = table.bad("queue", "is listed twice", "keep one [[sources]] for each queue");
        let source = SourceSettings::read(table)?;
        if sources.iter().any(|other| other.queue == source.queue) {
            return Err(repeated);
        }
        sources.push(source);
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
            return Err(extra.bad(name, "is not a usable name", format!("use {EXTRA_NAME_RULE}")));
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

fn audit_path(table: &Section<'_>, key: &str) -> Result<PathBuf, Problem> {
    Ok(table.path(key)?.unwrap_or(table.resolve(DEFAULT_AUDIT_PATH)))
}

fn retention(table: &Section<'_>, key: &str) -> Result<Option<Duration>, Problem> {
    let given = table.parsed(key, "a span such as \"90d\", or \"forever\"", |text| match text {
        _ if text.eq_ignore_ascii_case("forever") => Some(None),
        _ => parse_span(text).filter(|span| !span.is_zero()).map(Some),
    })?;
    Ok(given.unwrap_or(Some(Duration::from_secs(90 * 24 * 3600))))
}

fn format_days(span: Duration) -> String {
    const DAY: u128 = 24 * 3600 * 1000;
    if span.as_millis().is_multiple_of(DAY) {
        format!("{}d", span.as_millis() / DAY)
    } else {
        format_span(span)
    }
}

fn event_size(table: &Section<'_>, key: &str) -> Result<usize, Problem> {
    let size = |text: &str| {
        let size = text.parse::<bytesize::ByteSize>().ok()?.0;
        (256..=MAX_EVENT_SIZE_LIMIT).contains(&size).then_some(size as usize)
    };
    Ok(table.parsed(key, "a size from \"256B\" to \"4MiB\"", size)?.unwrap_or(256 << 10))
}

fn request_limit(table: &Section<'_>, key: &str, default: u32) -> Result<usize, Problem> {
    Ok(table.number(key, 1..=100_000)?.unwrap_or(default) as usize)
}

fn user_agent(table: &Section<'_>, key: &str) -> Result<String, Problem> {
    let header = |text: &str| {
        (text.len() <= 256 && text.chars().all(|c| (' '..='~').contains(&c))).then(|| text.into())
    };
    let given = table.parsed(key, "up to 256 characters of plain ASCII", header)?;
    Ok(given.unwrap_or(USER_AGENT.into()))
}

fn proxy(table: &Section<'_>, key: &str) -> Result<Option<SecretUrl>, Problem> {
    let url = table.text(key)?.map(|text| web_url(&text)).transpose();
    url.map_err(|why| table.bad(key, why, "write http://HOST:PORT"))
}

fn proxy_resolves(table: &Section<'_>, key: &str) -> Result<bool, Problem> {
    let resolves = table.flag_or_false(key)?;
    if resolves && table.text("proxy")?.is_none() {
        let hint = "set delivery.proxy, or remove this key";
        return Err(table.bad(key, "is true, and there is no proxy", hint));
    }
    Ok(resolves)
}
