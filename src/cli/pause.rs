//! `pause` and `resume`.

use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::print_line;
use crate::config::Secrets;
use crate::manage::PauseChange;
use crate::manage::commands::Changes;

#[derive(clap::Args)]
pub struct Args {
    /// The endpoint's name in the config
    endpoint: String,
}

pub async fn run(args: Args, config: &ConfigFile, change: PauseChange) -> CommandResult {
    let changed = config.client(Secrets::Skip)?.change_pause(args.endpoint.clone(), change).await?;
    let words = match (change, changed) {
        (PauseChange::Pause, true) => "is paused; its deliveries wait, and use no attempts",
        (PauseChange::Pause, false) => "was paused already",
        (_, true) => "is resumed",
        (_, false) => "was not paused",
    };
    print_line(format!("{} {words}", args.endpoint));
    Ok(ExitCode::SUCCESS)
}
