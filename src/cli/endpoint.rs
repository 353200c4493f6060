//! `endpoint`: the API's routes as commands, with the daemon up or down.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use serde_json::json;

use super::args::{CommandResult, ConfigFile};
use super::output::{count, print_line, print_note, record, text};
use super::{config_text, endpoint_file, publish};
use crate::config::{Config, Secrets};
use crate::daemon::control::{self, Request};
use crate::error::Problem;
use crate::manage::links::{self, LinkRequest};
use crate::manage::{kept_events, operator};
use crate::registry::{Author, Document, Editor, Refusal, Registry, Right, SyncOptions};
use crate::store::{self, Log, Reader};
use crate::time::{UnixMillis, parse_bound, parse_span};
use crate::transport::precheck;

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
    Remove { name: String },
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
    /// Create or replace endpoints from CSV, JSON or JSON Lines: all of them, or none
    Import(ImportArgs),
    /// Print a link to the endpoint's portal
    Link {
        name: String,
        /// How long it works [default: 24h]
        #[arg(long, value_name = "SPAN")]
        expires_in: Option<String>,
        /// Any of test, replay and edit [default: test,replay]
        #[arg(long, value_name = "RIGHTS", value_delimiter = ',', num_args = 0..=1)]
        allow: Option<Vec<Right>>,
        /// Revoke all of the endpoint's links instead
        #[arg(long, conflicts_with_all = ["expires_in", "allow"])]
        revoke: bool,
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

#[derive(clap::Args)]
struct ImportArgs {
    /// The file, or - for standard input
    file: PathBuf,
    /// Also remove the registry's endpoints that are not in the file
    #[arg(long)]
    prune: bool,
    /// Allow --prune to remove more than half
    #[arg(long, requires = "prune")]
    force: bool,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: Args, file: &ConfigFile) -> CommandResult {
    let json = args.json;
    match args.action {
        Action::List => list(&file.load_with_registry()?, json),
        Action::Show { name } => show(&file.load_with_registry()?, &name, json)?,
        Action::Set(args) => set(file, args, json).await?,
        Action::Remove { name } => {
            edit(file, |editor| editor.remove(&name)).await?;
            record(&json!({"removed": name}), json, |_| format!("removed {name}"));
        }
        Action::Rotate { name, secret, grace } => {
            let secret = edit(file, |editor| editor.rotate(&name, secret, grace)).await?;
            record(&json!({"secret": secret}), json, |_| text(Some(&secret)));
        }
        Action::Import(args) => import(file, args, json).await?,
        Action::Link { name, revoke: true, .. } => {
            let config = file.load_with_registry()?;
            let revoked = Registry::create(&config.registry)?
                .revoke_links(&config.endpoints.find(&name)?.name)?;
            record(&json!({"revoked": revoked}), json, |_| {
                format!("revoked {}", count(revoked, "link", "links"))
            });
        }
        Action::Link { name, expires_in, allow, .. } => {
            let config = file.load_with_registry()?;
            let link = links::create(
                &Registry::create(&config.registry)?,
                &config,
                None,
                &name,
                LinkRequest { expires_in, allow },
            )?;
            record(&link, json, |link| link.url.clone());
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// A running daemon has the change when this returns.
async fn edit<T>(
    file: &ConfigFile,
    work: impl FnOnce(&mut Editor<'_>) -> Result<T, Refusal>,
) -> CommandResult<T> {
    let config = file.load(Secrets::Skip)?;
    let result =
        Registry::create(&config.registry)?.edit(&config, precheck, Author::Command, work)?;
    if let Some(Err(problem)) = control::ask::<()>(&config.audit.path, Request::Refresh).await {
        print_note(format!("warning: the change is saved, but {problem}"));
    }
    Ok(result)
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
    let changes = Registry::open(&config.registry)?
        .map(|it| it.changes_to(name))
        .transpose()?
        .unwrap_or_default();
    if json {
        let mut all = endpoint.masked_json();
        all.insert("changes".into(), json!(changes));
        print_line(crate::text::json_line(&all));
        return Ok(());
    }
    config_text::print_endpoint(endpoint);
    print_line(format!("# source: {}", endpoint.source));
    for change in changes {
        print_line(format!(
            "# {} {} by {}: {}",
            change.at,
            change.action,
            change.by,
            change.keys.join(", ")
        ));
    }
    Ok(())
}

async fn set(file: &ConfigFile, args: SetArgs, json: bool) -> CommandResult<()> {
    let mut changes = Document::new();
    for pair in &args.settings {
        let (key, value) = pair
            .split_once('=')
            .ok_or_else(|| Problem::usage("a setting has no =", "write KEY=VALUE"))?;
        changes.insert(key.to_owned(), endpoint_file::typed(key, value));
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
    let saved = edit(file, |editor| editor.patch_or_create(name, changes)).await?;
    let action = if saved.created {
        "created"
    } else if saved.changed {
        "updated"
    } else {
        "unchanged"
    };
    // At once, since the secret is never shown again and what follows may fail.
    record(&json!({"name": name, "action": action, "secret": saved.secret}), json, |_| {
        format!(
            "{name}: {action}{}",
            saved
                .secret
                .as_ref()
                .map(|it| format!("\nits secret, shown only now: {it}"))
                .unwrap_or_default()
        )
    });
    replay_kept(&file.load_with_registry()?, name, args.replay_since).await
}

async fn replay_kept(config: &Config, name: &str, since: Option<UnixMillis>) -> CommandResult<()> {
    let endpoint = config.endpoints.find(name)?;
    endpoint.warning().inspect(|warning| print_note(format!("warning: {warning}")));
    let path = &config.audit.path;
    let kept = match Reader::open(path)
        .and_then(|reader| kept_events::kept_for(&reader, config, endpoint))
    {
        Err(store::Error::Absent) => return Ok(()),
        kept => kept.map_err(|error| error.problem("read", path))?,
    };
    match since {
        Some(since) => {
            let log = Log::open(path)?;
            let replayed = log
                .fault
                .or_fail(operator::replay(&log, &kept_events::since(&kept, since)))
                .await?;
            print_note(format!("replayed {}", count(replayed.count, "kept event", "kept events")));
        }
        None if !kept.is_empty() => print_note(format!(
            "it can take {}; --replay-since 7d sends those of the last week",
            count(kept.len(), "kept event", "kept events")
        )),
        None => {}
    }
    Ok(())
}

async fn import(file: &ConfigFile, args: ImportArgs, json: bool) -> CommandResult<()> {
    let unreadable = |why: String| {
        Problem::new(
            format!("cannot read {}: {why}", args.file.display()),
            "give CSV with a header row, JSON or JSON Lines; nothing was changed",
        )
    };
    let bytes = publish::read(Some(args.file.clone()).filter(|path| path.as_os_str() != "-"))
        .map_err(|error| unreadable(error.to_string()))?;
    let mut entries = endpoint_file::read(&bytes).map_err(unreadable)?;
    for column in endpoint_file::remove_other_columns(&mut entries) {
        print_note(format!("warning: `{column}` is not an endpoint's key, so it is ignored"));
    }
    let options = SyncOptions { prune: args.prune, force: args.force, dry_run: args.dry_run };
    let synced = edit(file, |editor| {
        editor
            .sync(entries.iter().map(|it| (it.name.clone(), Ok(it.settings.clone()))), options)
            .map_err(|mut refusal| {
                if let Some(entry) =
                    entries.iter().rfind(|it| Some(&it.name) == refusal.endpoint.as_ref())
                {
                    refusal.problem.what = format!(
                        "{}, {}: {}",
                        args.file.display(),
                        entry.place,
                        refusal.problem.what
                    );
                }
                refusal.problem.hint += "; nothing was changed";
                refusal
            })
    })
    .await?;
    record(&synced, json, |synced| {
        let prefix = if args.dry_run { "would be: " } else { "" };
        let summary = format!(
            "{prefix}{} created, {} updated, {} removed, {} unchanged",
            synced.created.len(),
            synced.updated.len(),
            synced.removed.len(),
            synced.unchanged
        );
        let secrets = synced
            .secrets
            .iter()
            .map(|(name, secret)| format!("\nthe secret of {name}, shown only now: {secret}"));
        summary + &secrets.collect::<String>()
    });
    Ok(())
}
