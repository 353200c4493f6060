use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::confirm::confirm;
use super::output::print_line;
use super::selection::{Selection, change, deliveries};
use crate::action::Verb;
use crate::config::Secrets;
use crate::error::Problem;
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
    let client = config.client(Secrets::Skip)?;
    let Some(mut chosen) = selection.choose(&client.config.audit.path, Purpose::Cancel)? else {
        return Ok(ExitCode::SUCCESS);
    };
    let total = chosen.len();
    if !selection.yes && selection.ids.is_empty() {
        confirm(Verb::Cancel, &deliveries(total))?;
    }
    let cancelled = change(&client, Purpose::Cancel, &mut chosen).await?;
    print_line(format!("cancelled {}", deliveries(cancelled)));
    Ok(if cancelled == total { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
