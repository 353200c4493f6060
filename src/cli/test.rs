use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::record;
use super::show;
use crate::config::Secrets;
use crate::delivery::Status;

#[derive(clap::Args)]
pub struct Args {
    /// The endpoint's name in the config
    endpoint: String,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let history = config.manager(Secrets::Read)?.test(&args.endpoint).await?.history;
    record(&history, args.json, show::as_text);
    // Only a claim's test is pending.
    let has_worked = matches!(history.delivery.status, Status::Delivered | Status::Pending);
    Ok(if has_worked { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
