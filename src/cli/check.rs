use std::process::ExitCode;
use std::time::Duration;

use serde_json::{Value, json};

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, print_note};
use crate::audit::{self, Reader};
use crate::broker::{self, BrokerNodes, QueueLayout, SourceFlaw};
use crate::config::{Config, Secrets};
use crate::endpoint::Endpoint;
use crate::engine::Settings;
use crate::error::Problem;
use crate::secret::MASK;
use crate::text::json_line;
use crate::time::format_span;
use crate::transport::certificate::Role;

#[derive(clap::Args)]
pub struct Args {
    /// Also try the broker, the queues and the audit log
    #[arg(long)]
    connect: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let Settings { config, http, .. } = Settings::new(config.load(Secrets::Read)?)?;
    let nodes = BrokerNodes::new(&config.broker)?;
    print(&config);
    for certificate in &http.shared_certificates {
        let trust = match certificate.role {
            Role::Authority => "is a CA, and can sign for any endpoint's host",
            Role::Server | Role::ServerMarkedAsAuthority => "is trusted only as itself",
        };
        print_note(format!("delivery.ca_file: {:?} {trust}", certificate.subject));
    }
    config.warnings.iter().for_each(|warning| print_note(format!("warning: {warning}")));
    if config
        .admin
        .as_ref()
        .is_some_and(|admin| admin.token.is_some() && admin.is_open_on_loopback())
    {
        print_note(
            "warning: admin.token is set, but reading does not need it, so a proxy on this machine \
             can make the whole log public; hint: set admin.require_token = true",
        );
    }
    print_note(format!("ok: {} is valid", config.path.display()));
    if args.connect {
        try_log(&config)?;
        try_broker(&config, &nodes).await?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints TOML. JSON spells these values the same way.
fn table(heading: &str, keys: &[(&str, Value)]) {
    print_line(heading);
    for (key, value) in keys.iter().filter(|(_, value)| !value.is_null()) {
        match value.as_object() {
            Some(inner) => inner.iter().for_each(|(name, value)| {
                _ = print_line(format!("{key}.{} = {}", json_line(name), json_line(value)))
            }),
            None => _ = print_line(format!("{key} = {}", json_line(value))),
        }
    }
}

fn texts<T: ToString>(items: impl IntoIterator<Item = T>) -> Value {
    items.into_iter().map(|item| item.to_string()).collect()
}

fn print(config: &Config) {
    let broker = &config.broker;
    let delivery = &config.delivery;
    let (chain, key) = broker.client_certificate.clone().unzip();
    table(
        "[broker]",
        &[
            ("url", texts(broker.nodes.iter().flatten())),
            ("prefix", json!(broker.prefix)),
            ("prefetch", json!(broker.prefetch)),
            ("ca_file", path(&broker.ca_file)),
            ("client_cert_file", path(&chain)),
            ("client_key_file", path(&key)),
        ],
    );
    for source in &config.sources {
        table(
            "\n[[sources]]",
            &[("queue", json!(source.queue)), ("declare", json!(source.declare))],
        );
        source.mapping.to_toml().into_iter().for_each(|line| _ = print_line(line));
    }
    let retention = config.audit.retention.map_or("forever".into(), format_days);
    table(
        "\n[audit]",
        &[("path", json!(config.audit.path.to_string_lossy())), ("retention", json!(retention))],
    );
    table(
        "\n[delivery]",
        &[
            ("allow_networks", texts(&delivery.allow_networks)),
            ("max_event_size", json!(format!("{}B", delivery.max_event_size))),
            ("max_open_requests", json!(delivery.max_open_requests)),
            ("max_open_per_host", json!(delivery.max_open_per_host)),
            ("ca_file", path(&delivery.ca_file)),
            ("proxy", json!(delivery.proxy.as_ref().map(ToString::to_string))),
            ("proxy_resolves", json!(delivery.proxy_resolves.then_some(true))),
        ],
    );
    if let Some(admin) = &config.admin {
        table(
            "\n[admin]",
            &[
                ("listen", json!(admin.listen)),
                ("token", json!(admin.token.as_ref().map(|_| MASK))),
                ("require_token", json!(admin.require_token)),
            ],
        );
    }
    config.endpoints.all().iter().for_each(|endpoint| print_endpoint(endpoint));
}

fn path(path: &Option<std::path::PathBuf>) -> Value {
    json!(path.as_ref().map(|path| path.to_string_lossy()))
}

fn format_days(span: Duration) -> String {
    const DAY: u128 = 24 * 3600 * 1000;
    if span.as_millis().is_multiple_of(DAY) {
        format!("{}d", span.as_millis() / DAY)
    } else {
        format_span(span)
    }
}

fn print_endpoint(endpoint: &Endpoint) {
    let (chain, key) = endpoint.client_certificate.clone().unzip();
    let is_bare =
        endpoint.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let name = if is_bare { endpoint.name.to_string() } else { json_line(&endpoint.name) };
    table(
        &format!("\n[endpoints.{name}]"),
        &[
            ("protocol", json!(endpoint.protocol.name)),
            ("server_id", json!(endpoint.server_id)),
            ("url", json!(endpoint.url.as_ref().map(ToString::to_string))),
            ("secret", json!(endpoint.secret.as_ref().map(|_| MASK))),
            ("previous_secret", json!(endpoint.previous_secret.as_ref().map(|_| MASK))),
            ("key_id", json!(endpoint.key_id)),
            ("webhook_id", json!(endpoint.webhook_id)),
            ("verified", json!(endpoint.verified)),
            ("events", json!(endpoint.events)),
            ("timeout", json!(format_span(endpoint.timeout))),
            ("concurrency", json!(endpoint.limits.concurrency)),
            ("rate_limit", json!(endpoint.rate_limit)),
            ("honor_retry_after", json!(endpoint.honor_retry_after)),
            ("pause_after_failures", json!(endpoint.pause_after_failures)),
            ("headers", endpoint.headers.iter().map(|(name, _)| (name.clone(), MASK)).collect()),
            ("ca_file", path(&endpoint.ca_file)),
            ("client_cert_file", path(&chain)),
            ("client_key_file", path(&key)),
            ("schedule", texts(endpoint.schedule.gaps().iter().copied().map(format_span))),
        ],
    );
    let attempts = count(endpoint.schedule.gaps().len() + 1, "attempt", "attempts");
    print_line(format!(
        "# {attempts} over {}",
        humantime::format_duration(endpoint.schedule.span())
    ));
}

fn try_log(config: &Config) -> CommandResult<()> {
    let path = &config.audit.path;
    let state = match Reader::open(path) {
        Ok(_) => "can be written",
        Err(audit::Error::Absent) => "can be created",
        Err(error) => return Err(error.problem("read", path)),
    };
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.clone());
    for existing in
        absolute.ancestors().filter(|path| path.exists()).take(if path.exists() { 2 } else { 1 })
    {
        rustix::fs::access(existing, rustix::fs::Access::WRITE_OK)
            .map_err(|errno| audit::Error::Io(errno.into()).problem("write", path))?;
    }
    print_note(format!("ok: the audit log {} {state}", path.display()));
    Ok(())
}

async fn try_broker(config: &Config, nodes: &BrokerNodes) -> CommandResult<()> {
    let connection = nodes.connect("check").await?;
    print_note(format!("ok: connected to the broker at {}", connection.node));
    let checks = async {
        connection.declare_all(&QueueLayout::of(config)).await?;
        print_note(format!("ok: the queues of prefix {:?} are declared", config.broker.prefix));
        for source in &config.sources {
            let queue = &source.queue;
            let flaws = connection.source_flaws(queue).await;
            for flaw in flaws.map_err(|error| error.problem(&format!("inspect queue {queue:?}")))? {
                match flaw {
                    SourceFlaw::Stream | SourceFlaw::AutoDelete => return Err(flaw.problem(queue)),
                    _ => print_note(format!("warning: {}", flaw.problem(queue))),
                }
            }
            let others = connection.consumer_count(queue).await.unwrap_or(0);
            if others > u32::from(audit::has_daemon(&config.audit.path)) {
                print_note(format!(
                    "warning: queue {queue:?} has another consumer; hint: unless that is another hookhop, stop the other consumer, or it keeps some or all of the messages"
                ));
            }
            print_note(match connection.depth(queue).await {
                Ok(depth) => format!(
                    "ok: queue {queue:?} has {}",
                    count(depth as usize, "message", "messages")
                ),
                Err(broker::Error::NotFound) if source.declare => {
                    format!("ok: queue {queue:?} will be created")
                }
                Err(broker::Error::Denied(_)) => format!(
                    "warning: this user may not ask about queue {queue:?}; the right to read it is enough to run"
                ),
                Err(error) => {
                    return Err(error.source_problem(&format!(
                        "consume queue {queue:?} on vhost {:?}",
                        connection.vhost
                    )));
                }
            });
        }
        Ok::<_, Problem>(())
    };
    let outcome = checks.await;
    connection.close().await;
    outcome
}
