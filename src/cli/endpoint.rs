//! `endpoint`: the API's routes as commands, with the daemon up or down.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, print_note, record, text};
use super::selection::deliveries;
use super::{config_text, endpoint_file, import};
use crate::config::{Config, Secrets};
use crate::error::Problem;
use crate::manage::commands::{Changes, Client};
use crate::manage::owners::links::LinkRequest;
use crate::registry::{self, Cipher, Document, Right, SaveMode};
use crate::time::{UnixMillis, parse_bound, parse_span};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List all endpoints, those of files too
    List,
    /// Show an endpoint's settings with secrets masked, and its last changes
    Show { name: String },
    /// Create an endpoint, or change some of its keys
    Set(SetArgs),
    /// Remove an endpoint. Its history stays
    Remove {
        name: String,
        /// Also cancel the deliveries that wait for it
        #[arg(long)]
        cancel: bool,
    },
    /// Give an endpoint a new secret, and print it
    Rotate {
        name: String,
        /// The new secret [default: a random one]
        #[arg(long)]
        secret: Option<String>,
        /// How long the old secret signs too, where the contract allows that [default: 24h]
        #[arg(long, value_name = "SPAN", value_parser = |text: &str| parse_span(text).ok_or("use a span such as 24h"))]
        grace: Option<Duration>,
    },
    /// Create or replace endpoints from CSV, JSON or JSON Lines
    Import(import::Args),
    /// Encrypt the registry with a new key. Then point registry.key_file at it, and reload
    Rekey {
        /// The file with the new key; `openssl rand -hex 32` makes one
        file: PathBuf,
    },
    /// Print a link to the endpoint's portal
    Link {
        #[arg(required_unless_present = "all")]
        name: Option<String>,
        /// How long it works [default: 24h]
        #[arg(long, value_name = "SPAN")]
        expires_in: Option<String>,
        /// Any of test, replay, edit and setup [default: test,replay]
        #[arg(long, value_name = "RIGHTS", value_delimiter = ',', num_args = 0..=1)]
        allow: Option<Vec<Right>>,
        /// Revoke all of the endpoint's links instead
        #[arg(long, conflicts_with_all = ["expires_in", "allow"])]
        revoke: bool,
        /// Revoke the links of every endpoint
        #[arg(long, requires = "revoke", conflicts_with = "name")]
        all: bool,
    },
}

#[derive(clap::Args)]
struct SetArgs {
    name: String,
    /// Any key of [endpoints.NAME]. With no value, the key is removed
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// The same as protocol=NAME
    #[arg(long, value_name = "NAME")]
    protocol: Option<String>,
    /// The same as server_id=ID
    #[arg(long, value_name = "ID")]
    server_id: Option<String>,
    /// The same as url=URL
    #[arg(long)]
    url: Option<String>,
    /// The same as secret=SECRET [default for a new endpoint: a random one]
    #[arg(long)]
    secret: Option<String>,
    /// Send the skipped events that it can take now, from this time or this long ago
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    replay_since: Option<UnixMillis>,
}

pub async fn run(args: Args, file: &ConfigFile) -> CommandResult {
    let json = args.json;
    let client = file.client(Secrets::Skip)?;
    match args.action {
        Action::List => list(&file.load_with_registry()?, json),
        Action::Show { name } => show(&file.load_with_registry()?, &name, json)?,
        Action::Set(args) => set(&client, args, json).await?,
        Action::Remove { name, cancel: true } => remove_and_cancel(&client, name, json).await?,
        Action::Remove { name, cancel: false } => {
            client.remove(name.clone()).await?;
            record(&json!({"removed": name}), json, |_| format!("removed {name}"));
        }
        Action::Rotate { name, secret, grace } => {
            let secret = client.rotate(name, secret, grace).await?;
            record(&json!({"secret": secret}), json, |_| text(Some(&secret)));
        }
        Action::Rekey { file } => rekey(&client, file, json).await?,
        Action::Import(args) => import::run(&client, args, json).await?,
        Action::Link { name, revoke: true, .. } => {
            let revoked = client.revoke_links(name).await?;
            let as_text = |_: &_| format!("revoked {}", count(revoked, "link", "links"));
            record(&json!({"revoked": revoked}), json, as_text);
        }
        Action::Link { name, expires_in, allow, .. } => {
            let request = LinkRequest { expires_in, allow };
            let link = client.create_link(name.unwrap_or_default(), request).await?;
            record(&link, json, |link| link.url.clone());
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn list(config: &Config, json: bool) {
    for endpoint in config.endpoints.in_order() {
        let url = endpoint.url.as_ref().map(ToString::to_string);
        let as_text = |_: &_| {
            format!(
                "{:24} {:4} {:18} {:12} {}",
                endpoint.name,
                endpoint.source,
                endpoint.protocol.name,
                text(endpoint.server_id.as_deref()),
                text(url.as_deref())
            )
        };
        if !record(&endpoint.masked_json(), json, as_text) {
            break;
        }
    }
}

fn show(config: &Config, name: &str, json: bool) -> CommandResult<()> {
    let endpoint = config.endpoints.find(name)?;
    let changes = registry::changes_to(&config.registry, name)?;
    if json {
        let mut all = endpoint.masked_json();
        all.insert("from_defaults".into(), json!(endpoint.from_defaults));
        all.insert("changes".into(), json!(changes));
        print_line(crate::text::json_line(&all));
        return Ok(());
    }
    config_text::print_endpoint(endpoint);
    print_line(format!("# source: {}", endpoint.source));
    for change in changes {
        let keys = change.keys.join(", ");
        print_line(format!("# {} {} by {}: {keys}", change.at, change.action, change.by));
    }
    Ok(())
}

async fn set(client: &Client, args: SetArgs, json: bool) -> CommandResult<()> {
    let mut changes = Document::new();
    for pair in &args.settings {
        let (key, value) = pair
            .split_once('=')
            .ok_or_else(|| Problem::usage("a setting has no =", "write KEY=VALUE"))?;
        changes.insert(key.to_owned(), endpoint_file::typed(key, value)?);
    }
    let flags = [
        ("protocol", args.protocol),
        ("server_id", args.server_id),
        ("url", args.url),
        ("secret", args.secret),
    ];
    changes
        .extend(flags.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?.into()))));
    let name = &args.name;
    let saved = client.save(name.clone(), SaveMode::PatchOrCreate, changes).await?;
    let action = match (saved.created, !saved.changed.is_empty()) {
        (true, _) => "created",
        (false, true) => "updated",
        (false, false) => "unchanged",
    };
    // At once, since the secret is never shown again and what follows may fail.
    let shown = saved.secret.as_ref().map(|it| format!("\nits secret, shown only now: {it}"));
    let as_text = |_: &_| format!("{name}: {action}{}", shown.unwrap_or_default());
    record(&json!({"name": name, "action": action, "secret": saved.secret}), json, as_text);
    replay_kept(client, name, args.replay_since).await
}

async fn rekey(client: &Client, file: PathBuf, json: bool) -> CommandResult<()> {
    let is_in_cluster = client.config.cluster.is_some();
    let key = Cipher::read_key(&file).map_err(|problem| {
        Problem::new(
            problem.what.replace("`registry.key_file` names", "the new key is in"),
            "make one with `openssl rand -hex 32`; nothing was changed",
        )
    })?;
    let done = client.rekey(key).await?;
    let as_text = |_: &_| {
        format!("encrypted {} with the new key", count(done.endpoints, "endpoint", "endpoints"))
    };
    record(&json!({"rekeyed": done.endpoints}), json, as_text);
    if done.may_have_old_text {
        print_note(
            "warning: the registry's files may still have the old text in unused space; hint: free some disk space, end other programs that read them, and change the key once more",
        );
    }
    print_note(format!(
        "now point registry.key_file at {}, and run `hookhop reload`",
        file.display()
    ));
    if is_in_cluster {
        print_note("each standby exits now: give it the same key, and start it again");
    }
    Ok(())
}

async fn remove_and_cancel(client: &Client, name: String, json: bool) -> CommandResult<()> {
    let done = client.remove_and_cancel(name.clone()).await?;
    if done.in_flight > 0 {
        let open = count(done.in_flight, "request is", "requests are");
        print_note(format!(
            "warning: {open} still open; `hookhop cancel --endpoint {name}` takes those that fail"
        ));
    }
    let as_text = |_: &_| format!("removed {name}, and cancelled {}", deliveries(done.cancelled));
    record(&json!({"removed": name, "cancelled": done.cancelled}), json, as_text);
    Ok(())
}

async fn replay_kept(client: &Client, name: &str, since: Option<UnixMillis>) -> CommandResult<()> {
    if let Some(warning) = client.warning_about(name.into()).await? {
        print_note(format!("warning: {warning}"));
    }
    let kept = client.offer_kept_events(name.into(), since).await?;
    let amount = |number| count(number, "kept event", "kept events");
    if since.is_some() {
        print_note(format!("replayed {}", amount(kept.replayed)));
    } else if kept.replayable > 0 {
        let kept = amount(kept.replayable);
        print_note(format!("it can take {kept}; --replay-since 7d sends those of the last week"));
    }
    Ok(())
}
