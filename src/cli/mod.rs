//! The command line, with one file for each command. A command reads its arguments, calls the
//! other folders and prints the result. It holds no delivery logic.

mod actions;
mod args;
mod backup;
mod cancel;
mod check;
mod config_text;
mod confirm;
mod deliveries;
mod endpoint;
mod endpoint_file;
mod import;
mod init;
mod listing;
mod log;
mod manual;
mod output;
mod pause;
mod player;
mod publish;
mod publish_plan;
mod question;
mod receive;
mod reload;
mod replay;
mod report;
mod restore;
mod run;
mod selection;
mod show;
mod status;
mod status_text;
mod test;

use clap::{CommandFactory, Parser, Subcommand};

use crate::error::Problem;
use crate::manage::PauseChange;
use args::{CommandResult, ConfigFile};

/// Delivers signed webhooks from RabbitMQ, with retries and an audit log
#[derive(Parser)]
#[command(
    name = "hookhop",
    version,
    after_help = "Exit codes: 0; 1 for a failure; 2 for usage; 78 for a bad config."
)]
pub struct Cli {
    #[command(flatten)]
    config: ConfigFile,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon. SIGTERM and SIGINT drain and exit; SIGHUP reloads
    Run(run::Args),
    /// Reload the running daemon's config, and wait for the result
    Reload,
    /// Validate the config and print it, with secrets masked
    Check(check::Args),
    /// List attempts and skips, oldest first
    Log(log::Args),
    /// List deliveries as they stand, newest first
    Deliveries(deliveries::Args),
    /// Show a delivery, its attempts, and what to try if it failed
    Show(show::Args),
    /// Show whether the daemon is delivering, and which endpoints fail and why
    Status(status::Args),
    /// Put JSON or JSON Lines on a source queue
    Publish(publish::Args),
    /// Send one test request to an endpoint now
    Test(test::Args),
    /// Send deliveries again, with a fresh schedule and the same event id
    Replay(replay::Args),
    /// End deliveries that have not arrived, so that they are not sent
    Cancel(cancel::Args),
    /// Say that votes in doubt or unconfirmed did arrive
    Confirm(confirm::Args),
    /// Keep an endpoint's deliveries waiting, using no attempts
    Pause(pause::Args),
    /// Release a paused endpoint's deliveries
    Resume(pause::Args),
    /// Print all that is kept about one player, as JSON Lines
    Export(player::ExportArgs),
    /// Erase one player from the log, and cancel her unfinished deliveries
    Erase(player::EraseArgs),
    /// Count what was delivered, given up and is waiting
    Report(report::Args),
    /// List who did what, newest first
    Actions(actions::Args),
    /// List, create, change and import endpoints, and make portal links
    Endpoint(endpoint::Args),
    /// Write a starting config
    Init(init::Args),
    /// Copy the audit log consistently, also while the daemon runs
    Backup(backup::Args),
    /// Put a backup in place of the audit log, with the daemon stopped
    Restore(restore::Args),
    /// Run a local receiver that verifies signatures and prints what arrives
    Receive(receive::Args),
    /// Print the man page, or a shell's completions
    Manual(manual::Args),
}

impl Cli {
    pub fn run(self) -> CommandResult {
        // One thread does all but the blocking work: it is cheaper than handing tasks between two.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| {
            Problem::new(
                format!("cannot start: {error}"),
                "check the limits on descriptors and threads",
            )
        })?;
        let outcome = runtime.block_on(self.command.run(&self.config));
        // A name lookup cannot be cancelled, and must not hold up the exit.
        runtime.shutdown_background();
        outcome
    }
}

impl Command {
    async fn run(self, config: &ConfigFile) -> CommandResult {
        match self {
            Self::Run(args) => run::run(args, config).await,
            Self::Reload => reload::run(config).await,
            Self::Check(args) => check::run(args, config).await,
            Self::Log(args) => log::run(&args, config),
            Self::Deliveries(args) => deliveries::run(&args, config),
            Self::Show(args) => show::run(&args, config),
            Self::Status(args) => status::run(args, config).await,
            Self::Publish(args) => publish::run(args, config).await,
            Self::Test(args) => test::run(args, config).await,
            Self::Replay(args) => replay::run(args, config).await,
            Self::Cancel(args) => cancel::run(args, config).await,
            Self::Confirm(args) => confirm::run(args, config).await,
            Self::Pause(args) => pause::run(args, config, PauseChange::Pause).await,
            Self::Resume(args) => pause::run(args, config, PauseChange::Resume).await,
            Self::Export(args) => player::export(args, config),
            Self::Erase(args) => player::erase(args, config).await,
            Self::Report(args) => report::run(&args, config),
            Self::Actions(args) => actions::run(args, config),
            Self::Endpoint(args) => endpoint::run(args, config).await,
            Self::Init(args) => init::run(args, config),
            Self::Backup(args) => backup::run(&args, config),
            Self::Restore(args) => restore::run(&args, config),
            Self::Receive(args) => receive::run(args, config).await,
            Self::Manual(args) => manual::run(&args, Cli::command()),
        }
    }
}
