//! `pause` and `resume`.

use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::print_line;
use crate::manage::operator;
use crate::store::Log;

#[derive(clap::Args)]
pub struct Args {
    /// The endpoint's name in the config
    endpoint: String,
}

pub async fn run(args: Args, config: &ConfigFile, paused: bool) -> CommandResult {
    let config = config.load_with_registry()?;
    let endpoint = config.endpoints.find(&args.endpoint)?;
    let log = Log::open(&config.audit.path)?;
    let words =
        match (paused, log.fault.or_fail(operator::set_paused(&log, endpoint, paused)).await?) {
            (true, true) => "is paused; its deliveries wait, and use no attempts",
            (true, false) => "was paused already",
            (false, true) => "is resumed",
            (false, false) => "was not paused",
        };
    print_line(format!("{} {words}", endpoint.name));
    Ok(ExitCode::SUCCESS)
}
