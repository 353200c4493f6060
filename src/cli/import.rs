//! `endpoint import`: all of a file's endpoints or none, unless it is told to skip the bad ones.

use std::path::PathBuf;

use serde_json::value::to_raw_value;

use super::args::CommandResult;
use super::endpoint_file::{self, Backslashes, ColumnOptions, Entry, Mapping, parse_mapping};
use super::output::{print_note, record};
use super::publish;
use super::selection::deliveries;
use crate::error::{BadEntry, Problem, Refusal, RefusalKind};
use crate::manage::commands::{Changes, Client};
use crate::registry::{InvalidEntry, MAX_BAD_ENTRIES, SyncOptions, Synced};

/// Reading a file takes several times its size in memory.
const MAX_FILE_BYTES: usize = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// The file, or - for standard input
    file: PathBuf,
    /// Read a key from a column of another name, as in url=callback_url; may be repeated
    #[arg(long, value_name = "KEY=COLUMN", value_parser = parse_mapping)]
    map: Vec<Mapping>,
    /// Leave out this column; may be repeated
    #[arg(long, value_name = "COLUMN")]
    ignore: Vec<String>,
    /// Read backslashes as the escapes of MySQL and of PostgreSQL's COPY
    #[arg(long)]
    unescape: bool,
    /// Also remove the registry's endpoints that are not in the file
    #[arg(long)]
    prune: bool,
    /// Allow --prune to remove more than half
    #[arg(long, requires = "prune")]
    force: bool,
    /// With --prune, also cancel what waits for the removed endpoints
    #[arg(long, requires = "prune")]
    cancel: bool,
    /// Take the good entries, and leave each bad one's endpoint as it is
    #[arg(long)]
    skip_invalid: bool,
    /// Say what would change, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(client: &Client, args: Args, json: bool) -> CommandResult<()> {
    let name = args.file.display().to_string();
    let unreadable = |Problem { what, hint, .. }| {
        Problem::new(format!("cannot read {name}: {what}"), format!("{hint}; nothing was changed"))
    };
    let bytes =
        publish::read(Some(args.file).filter(|path| path.as_os_str() != "-"), MAX_FILE_BYTES)
            .map_err(|error| unreadable(Problem::new(error.to_string(), "check the file")))?;
    let columns = ColumnOptions { map: args.map, ignore: args.ignore };
    let backslashes = if args.unescape { Backslashes::AreEscapes } else { Backslashes::AreText };
    let file = endpoint_file::read(&bytes, &columns, backslashes).map_err(unreadable)?;
    let warn = |warning| print_note(format!("warning: {warning}"));
    file.warnings.iter().for_each(warn);
    let Args { prune, force, dry_run, skip_invalid, cancel, .. } = args;
    let options = SyncOptions { prune, force, dry_run, skip_invalid, cancel };
    let (places, entries): (Vec<_>, _) = file
        .entries
        .into_iter()
        .map(|Entry { place, name, settings }| {
            (place, (name, settings.map(|it| to_raw_value(&it).unwrap_or_default())))
        })
        .unzip();
    let synced = client.sync(entries, options).await;
    let synced = synced.map_err(|refusal| explain(refusal, &name, &places))?;
    synced.warnings.iter().for_each(warn);
    for InvalidEntry { index, error, hint, .. } in synced.invalid.iter().flatten() {
        let place = places.get(*index).map_or("", String::as_str);
        print_note(format!("skipped: {}", Problem::new(format!("{name}, {place}: {error}"), hint)));
    }
    let prefix = if args.dry_run { "would be: " } else { "" };
    record(&synced, json, |synced| format!("{prefix}{}", summary(synced)));
    Ok(())
}

/// Prints each of several bad entries, and returns the error that ends the command.
fn explain(refusal: Refusal, file: &str, places: &[String]) -> Problem {
    let in_place = |BadEntry { index, problem }| {
        let place = places.get(index).map_or("", String::as_str);
        Problem { what: format!("{file}, {place}: {}", problem.what), ..problem }
    };
    let mut bad: Vec<_> = refusal.bad_entries.into_iter().map(in_place).collect();
    let mut problem = if bad.len() > 1 {
        bad.iter().for_each(|problem| print_note(format!("error: {problem}")));
        let at_least = if bad.len() == MAX_BAD_ENTRIES { "at least " } else { "" };
        Problem::new(
            format!("{file} has {at_least}{} bad entries", bad.len()),
            "mend them, or add --skip-invalid",
        )
    } else {
        bad.pop().unwrap_or(*refusal.problem)
    };
    if refusal.kind != RefusalKind::Unavailable {
        problem.hint += "; nothing was changed";
    }
    problem
}

fn summary(synced: &Synced) -> String {
    let mut text = format!(
        "{} created, {} updated, {} removed, {} unchanged",
        synced.created.len(),
        synced.updated.len(),
        synced.removed.len(),
        synced.unchanged
    );
    text.extend(synced.invalid.as_ref().map(|all| format!(", {} skipped", all.len())));
    text.extend(synced.cancelled.map(|count| format!("; cancelled {}", deliveries(count))));
    for (name, secret) in &synced.secrets {
        text += &format!("\nthe secret of {name}, shown only now: {secret}");
    }
    text
}
