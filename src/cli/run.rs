use std::process::ExitCode;

use tracing::level_filters::LevelFilter;

use super::args::{CommandResult, ConfigFile};
use crate::config::{Config, Secrets};
use crate::daemon::{self, Signals, logging};
use crate::error::Problem;

#[derive(clap::Args)]
pub struct Args {
    /// How to write log lines, on standard error
    #[arg(long, value_name = "FORMAT", env = "HOOKHOP_LOG_FORMAT", default_value = "text")]
    log_format: logging::Format,
    /// error, warn (leaves out delivered attempts), info or debug
    #[arg(long, value_name = "LEVEL", env = "HOOKHOP_LOG_LEVEL", default_value = "info")]
    log_level: LevelFilter,
    /// Log what would be sent, and send nothing. It removes what it reads, so give it a second queue
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let cannot_start =
        |error| Problem::new(format!("cannot start a thread: {error}"), "check the limit on tasks");
    // First, so that a reload or a stop during the start is not fatal.
    let signals = Signals::listen().map_err(cannot_start)?;
    logging::start(args.log_format, args.log_level).map_err(cannot_start)?;
    let outcome = async {
        daemon::run(Config { dry_run: args.dry_run, ..config.load(Secrets::Read)? }, signals).await
    }
    .await;
    logging::flush();
    outcome.map(|()| ExitCode::SUCCESS)
}
