//! The config in force, as TOML with its secrets masked.

use serde_json::Value;

use super::output::{count, print_line};
use crate::config::Config;
use crate::endpoint::Endpoint;
use crate::text::json_line;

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

pub fn print_tables(config: &Config) {
    for (index, (name, keys)) in config.shown_tables().iter().enumerate() {
        table(&format!("{}[{name}]", if index == 0 { "" } else { "\n" }), keys);
    }
    for source in &config.sources {
        table("\n[[sources]]", &source.shown());
        source.mapping.to_toml().into_iter().for_each(|line| _ = print_line(line));
    }
}

pub fn print_endpoint(endpoint: &Endpoint) {
    let is_bare =
        endpoint.name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let name = if is_bare { endpoint.name.to_string() } else { json_line(&endpoint.name) };
    table(&format!("\n[endpoints.{name}]"), &endpoint.masked_settings());
    if !endpoint.from_defaults.is_empty() {
        print_line(format!("# from [defaults]: {}", endpoint.from_defaults.join(", ")));
    }
    if endpoint.claim_window().is_some() {
        return;
    }
    let attempts = count(endpoint.schedule.gaps().len() + 1, "attempt", "attempts");
    print_line(format!(
        "# {attempts} over {}",
        humantime::format_duration(endpoint.schedule.span())
    ));
}
