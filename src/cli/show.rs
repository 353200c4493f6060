use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::listing::say_nothing_matches;
use super::output::{attempt_result, print_line, print_note, record, status, text};
use crate::delivery::{Reason, Status};
use crate::error::Problem;
use crate::event::suggest;
use crate::store::{self, DeliveryHistory, Filter, Order, Reader};
use crate::text::{first, json_line, printable};

#[derive(clap::Args)]
pub struct Args {
    /// A delivery id, or an event id such as a heart_id
    #[arg(conflicts_with = "Filter", required_unless_present = "Filter")]
    id: Option<String>,
    /// With filters: how many of the newest deliveries to show
    #[arg(short = 'n', long = "lines", value_name = "N", default_value_t = 3)]
    count: usize,
    /// Print one JSON object for each delivery
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    database: LogFile,
    #[command(flatten)]
    filter: Filter,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let histories = args.database.read(config, |reader| match &args.id {
        Some(id) => reader.histories(id),
        None => matching(reader, args),
    })?;
    if histories.is_empty() {
        return args.id.as_deref().map_or(Ok(ExitCode::FAILURE), |id| Err(unknown(id)));
    }
    for (index, history) in histories.iter().enumerate() {
        if index > 0 && !args.json {
            print_line("");
        }
        record(history, args.json, as_text);
    }
    Ok(ExitCode::SUCCESS)
}

fn matching(reader: &Reader, args: &Args) -> store::Result<Vec<DeliveryHistory>> {
    let filter = &args.filter;
    let count = if args.count == 0 { usize::MAX } else { args.count };
    let mut found = reader.deliveries(filter, Order::NEWEST_FIRST)?;
    let mut histories = Vec::new();
    for delivery in found.by_ref().take(count) {
        histories.extend(reader.history(delivery?)?);
    }
    if histories.is_empty() {
        say_nothing_matches(reader, filter, "delivery")?;
    } else if found.next().is_some() {
        print_note(format!(
            "these are the newest {count}; -n 0 shows all, and --status failed,exhausted,skipped only those that did not arrive"
        ));
    }
    Ok(histories)
}

pub fn unknown(id: &str) -> Problem {
    Problem::new(
        format!("the log has no delivery or event with the id {id:?}"),
        "`hookhop deliveries --user NAME` finds a player's; old ones may have been pruned",
    )
}

pub fn as_text(history: &DeliveryHistory) -> String {
    let delivery = &history.delivery;
    let reason = delivery.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
    let facts = [
        ("delivery", Some(delivery.id.to_string())),
        ("status", Some(format!("{}{reason}", status(delivery.status).trim_end()))),
        ("diagnosis", history.diagnosis.as_ref().map(|it| format!("{} ({})", it.title, it.code))),
        ("endpoint", Some(text(delivery.endpoint.as_deref()))),
        ("url", history.url.as_deref().map(|url| printable(url).into_owned())),
        ("event", Some(text(delivery.event.as_deref()))),
        ("event id", Some(text(delivery.event_id.as_deref()))),
        ("player", delivery.username.as_deref().map(|name| printable(name).into_owned())),
        ("received", Some(delivery.created_at.0.to_string())),
        ("next try", delivery.next_attempt_at.map(|at| at.0.to_string())),
        ("run", (history.run > 1).then(|| history.run.to_string())),
        ("duplicates", (history.duplicates > 0).then(|| history.duplicates.to_string())),
        (
            "body",
            Some(if history.erased {
                "(erased)".into()
            } else {
                printable(first(&history.body, 2000)).into_owned()
            }),
        ),
        ("extra", (!history.extra.is_empty()).then(|| json_line(&history.extra))),
    ];
    let mut lines: Vec<_> = facts
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name:11}{}", value?)))
        .collect();
    lines.extend(history.warnings.iter().map(|it| format!("{:11}{}", "warning", printable(it))));
    lines.extend((!history.history.is_empty()).then(|| "\nAttempts".into()));
    for attempt in &history.history {
        lines.push(format!("  {}  {}", attempt.at.0, attempt_result(attempt)));
        let words = [("error", &attempt.error), ("reply", &attempt.response)];
        lines.extend(words.into_iter().filter_map(|(name, words)| {
            Some(format!("    {name}: {}", printable(words.as_deref()?.trim())))
        }));
    }
    lines.extend((!history.actions.is_empty()).then(|| "\nActions".into()));
    for action in &history.actions {
        lines.push(format!("  {}  {} by {}", action.at.0, action.action, printable(&action.by)));
    }
    let given_up =
        history.replayable && matches!(delivery.status, Status::Exhausted | Status::Skipped);
    let can_help =
        !matches!(delivery.reason, Some(Reason::NoUsername | Reason::Rejected | Reason::DryRun));
    let replay = (given_up && can_help)
        .then(|| format!("Send it again with `hookhop replay {}`.", delivery.id));
    let advice: Vec<_> = history
        .advice
        .iter()
        .chain(&replay)
        .map(|line| format!("  - {}", printable(line)))
        .collect();
    lines.extend((!advice.is_empty()).then(|| "\nWhat to try".into()));
    lines.extend(advice);
    if !history.suggested_source.is_empty() {
        lines.push(format!("\n{}", suggest::INTRODUCTION));
        lines.extend(history.suggested_source.iter().map(|line| format!("  {line}")));
    }
    lines.join("\n")
}
