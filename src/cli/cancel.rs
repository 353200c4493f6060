use std::process::ExitCode;

use indicatif::ProgressBar;

use super::args::{CommandResult, ConfigFile};
use super::confirm::confirm;
use super::output::{print_line, print_note};
use super::selection::{Selection, deliveries};
use crate::action::Verb;
use crate::config::Secrets;
use crate::error::Problem;
use crate::manage::Manager;
use crate::manage::deliveries::choice::Purpose;

#[derive(clap::Args)]
#[command(
    after_help = "Filters take only unfinished deliveries. `hookhop replay ID` sends a cancelled one after all.\n\n\
    Examples:\n  hookhop cancel 3f9c2a7d41b08e65c7d1a2f0\n  hookhop cancel --endpoint my-server --since 1h --dry-run"
)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
}

pub async fn run(Args { selection }: Args, config: &ConfigFile) -> CommandResult {
    if selection.is_empty()? {
        let hint = "give ids, or a filter such as --endpoint NAME";
        return Err(Problem::usage("nothing says what to cancel", hint));
    }
    let config = config.load(Secrets::Skip)?;
    let Some(chosen) = selection.choose(&config.audit.path, Purpose::Cancel)? else {
        return Ok(ExitCode::SUCCESS);
    };
    let total = chosen.len();
    if !selection.yes && selection.ids.is_empty() {
        confirm(Verb::Cancel, &deliveries(total))?;
    }
    let bar = ProgressBar::new(total as u64);
    let advance = bar.clone();
    let manager = Manager::in_command(config, print_note);
    let outcome = manager.cancel(chosen, move |size| advance.inc(size as u64)).await;
    bar.finish_and_clear();
    let outcome = outcome?;
    for (id, why) in &outcome.refused {
        print_note(format!("error: cannot cancel {id}: {why}"));
    }
    print_line(format!("cancelled {}", deliveries(outcome.count)));
    Ok(if outcome.count == total { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
