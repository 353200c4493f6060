use std::process::ExitCode;

use super::args::Database;
use super::output::{attempt_result, record, say, status, text};
use super::{ConfigFile, Outcome};
use crate::audit::Story;
use crate::delivery::Status;
use crate::problem::Problem;
use crate::text::{first, printable};

#[derive(clap::Args)]
pub struct Args {
    /// A delivery id, or an event id such as a heart_id
    id: String,
    /// Print one JSON object for each delivery
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    database: Database,
}

pub fn run(args: &Args, config: &ConfigFile) -> Outcome {
    let stories = args.database.read(config, |reader| reader.stories(&args.id))?;
    if stories.is_empty() {
        return Err(unknown(&args.id));
    }
    for (index, story) in stories.iter().enumerate() {
        if index > 0 && !args.json {
            say("");
        }
        record(story, args.json, tell);
    }
    Ok(ExitCode::SUCCESS)
}

pub fn unknown(id: &str) -> Problem {
    Problem::new(
        format!("the log has no delivery or event with the id {id:?}"),
        "`hookhop deliveries --user NAME` finds a player's; old ones may have been pruned",
    )
}

pub fn tell(story: &Story) -> String {
    let delivery = &story.delivery;
    let reason = delivery.reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
    let facts = [
        ("delivery", Some(delivery.id.to_string())),
        ("status", Some(format!("{}{reason}", status(delivery.status).trim_end()))),
        ("endpoint", Some(text(delivery.endpoint.as_deref()))),
        ("event", Some(text(delivery.event.as_deref()))),
        ("event id", Some(text(delivery.event_id.as_deref()))),
        ("player", delivery.username.as_deref().map(|name| printable(name).into_owned())),
        ("received", Some(delivery.created_at.0.to_string())),
        ("next try", delivery.next_attempt_at.map(|at| at.0.to_string())),
        ("run", (story.run > 1).then(|| story.run.to_string())),
        ("duplicates", (story.duplicates > 0).then(|| story.duplicates.to_string())),
        ("body", Some(printable(first(&story.body, 2000)).into_owned())),
    ];
    let mut lines: Vec<_> = facts
        .into_iter()
        .filter_map(|(name, value)| Some(format!("{name:11}{}", value?)))
        .collect();
    lines.extend((!story.history.is_empty()).then(|| "\nAttempts".into()));
    for attempt in &story.history {
        lines.push(format!("  {}  {}", attempt.at.0, attempt_result(attempt)));
        let words = [("error", &attempt.error), ("reply", &attempt.response)];
        lines.extend(words.into_iter().filter_map(|(name, words)| {
            Some(format!("    {name}: {}", printable(words.as_deref()?.trim())))
        }));
    }
    let given_up =
        story.replayable && matches!(delivery.status, Status::Exhausted | Status::Skipped);
    let replay = given_up.then(|| format!("Send it again with `hookhop replay {}`.", delivery.id));
    let advice: Vec<_> =
        story.advice.iter().chain(&replay).map(|line| format!("  - {}", printable(line))).collect();
    lines.extend((!advice.is_empty()).then(|| "\nWhat to try".into()));
    [lines, advice].concat().join("\n")
}
