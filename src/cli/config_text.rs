//! The config in force, as TOML with its secrets masked.

use std::time::Duration;

use serde_json::{Value, json};

use super::output::{count, print_line};
use crate::config::Config;
use crate::endpoint::Endpoint;
use crate::secret::MASK;
use crate::text::json_line;
use crate::time::format_span;

/// Prints TOML. JSON spells these values the same way.
fn table(heading: &str, keys: &[(&str, Value)]) {
    print_line(heading);
    keys.iter().for_each(|(key, value)| print_key(key, value));
}

fn print_key(key: &str, value: &Value) {
    match value {
        Value::Null => {}
        Value::Object(inner) => {
            inner.iter().for_each(|(name, it)| print_key(&format!("{key}.{}", json_line(name)), it))
        }
        _ => _ = print_line(format!("{key} = {}", json_line(value))),
    }
}

fn texts<T: ToString>(items: impl IntoIterator<Item = T>) -> Value {
    items.into_iter().map(|item| item.to_string()).collect()
}

pub fn print_tables(config: &Config) {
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
    let registry = &config.registry;
    table(
        "\n[registry]",
        &[
            ("path", json!(registry.path.to_string_lossy())),
            ("allow_networks", texts(&registry.allow_networks)),
            ("key_file", path(&registry.key_file)),
        ],
    );
    if let Some(cluster) = &config.cluster {
        let urls = texts(cluster.hosts.iter().flatten());
        table(
            "\n[cluster]",
            &[("url", urls), ("ca_file", path(&cluster.ca_file)), ("name", json!(cluster.name))],
        );
    }
    table("\n[alerts]", &[("failing_after", json!(format_span(config.alerts.failing_after)))]);
    if let Some(portal) = &config.portal {
        table(
            "\n[portal]",
            &[
                ("listen", json!(portal.listen)),
                ("public_url", json!(portal.public_url.as_ref().map(ToString::to_string))),
                ("frame_ancestors", json!(portal.frame_ancestors)),
                ("title", json!(portal.title)),
                ("color", json!(portal.color)),
            ],
        );
    }
    if let Some(admin) = &config.admin {
        table(
            "\n[admin]",
            &[
                ("listen", json!(admin.listen)),
                ("token", json!(admin.keys.iter().find(|key| !key.is_named()).map(|_| MASK))),
                ("require_token", json!(admin.require_token)),
            ],
        );
        for key in admin.keys.iter().filter(|key| key.is_named()) {
            let heading = format!("\n[admin.keys.{}]", json_line(&key.name));
            table(&heading, &[("token", json!(MASK)), ("rights", json!(key.rights))]);
        }
    }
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

pub fn print_endpoint(endpoint: &Endpoint) {
    let is_bare =
        endpoint.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let name = if is_bare { endpoint.name.to_string() } else { json_line(&endpoint.name) };
    table(&format!("\n[endpoints.{name}]"), &endpoint.masked_settings());
    if endpoint.claim_window().is_some() {
        return;
    }
    let attempts = count(endpoint.schedule.gaps().len() + 1, "attempt", "attempts");
    print_line(format!(
        "# {attempts} over {}",
        humantime::format_duration(endpoint.schedule.span())
    ));
}
