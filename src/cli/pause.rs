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
    let (client, name) = (config.client(Secrets::Skip)?, args.endpoint.clone());
    let changed = match client.config.endpoints.get(&name) {
        Some(it) => client.change_pause_of_name(name, it.server_id.clone(), change).await?,
        None => client.change_pause(name, change).await?,
    };
    let words = match (change, changed) {
        (PauseChange::Pause, true) => "is paused; its deliveries wait, and use no attempts",
        (PauseChange::Pause, false) => "was paused already",
        (_, true) => "is resumed",
        (_, false) => "was not paused",
    };
    print_line(format!("{} {words}", args.endpoint));
    Ok(ExitCode::SUCCESS)
}
