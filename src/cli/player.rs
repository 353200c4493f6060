//! `export` and `erase`.

use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::{delivery_line, print_line, print_note};
use super::question::ask;
use super::selection::deliveries;
use crate::action::Verb;
use crate::config::Secrets;
use crate::engine::features::erasure::players::Player;
use crate::manage::commands::Changes;
use crate::manage::deliveries::players::player;
use crate::store::Reader;
use crate::text::json_line;

#[derive(clap::Args)]
struct Who {
    /// The player with exactly this name, in any letter case
    #[arg(long, value_name = "NAME", required_unless_present = "extra")]
    user: Option<String>,
    /// The player with this extra field, such as steam_id=76561198000000001
    #[arg(long, value_name = "NAME=VALUE")]
    extra: Option<String>,
    /// Only on this server
    #[arg(long, value_name = "ID")]
    server_id: Option<String>,
}

#[derive(clap::Args)]
pub struct ExportArgs {
    #[command(flatten)]
    who: Who,
    /// The output is JSON Lines in any case
    #[arg(long, hide = true)]
    json: bool,
    #[command(flatten)]
    database: LogFile,
}

#[derive(clap::Args)]
pub struct EraseArgs {
    #[command(flatten)]
    who: Who,
    /// List what would be erased, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
}

impl Who {
    fn player(self) -> CommandResult<Player> {
        Ok(player(self.user, self.extra, self.server_id)?)
    }
}

pub fn export(args: ExportArgs, config: &ConfigFile) -> CommandResult {
    let player = args.who.player()?;
    args.database.read(config, |reader| {
        let found = reader.deliveries_of(&player)?;
        if found.is_empty() {
            print_note("the log has nothing about this player");
        }
        for delivery in found {
            if reader.history(delivery)?.is_some_and(|history| !print_line(json_line(&history))) {
                break;
            }
        }
        Ok(ExitCode::SUCCESS)
    })
}

pub async fn erase(args: EraseArgs, config: &ConfigFile) -> CommandResult {
    let player = args.who.player()?;
    let client = config.client(Secrets::Skip)?;
    if args.dry_run || !args.yes {
        let found =
            Reader::with(&client.config.audit.path, |reader| reader.deliveries_of(&player))?;
        let unfinished = found.iter().filter(|delivery| !delivery.status.is_terminal()).count();
        let amount = format!("{} ({unfinished} unfinished)", deliveries(found.len()));
        if args.dry_run {
            found.iter().for_each(|delivery| _ = print_line(delivery_line(delivery)));
            print_note(format!("would erase {amount}"));
            return Ok(ExitCode::SUCCESS);
        } else if !found.is_empty() {
            ask(Verb::Erase, &amount)?;
        }
    }
    print_line(format!("erased {}", deliveries(client.erase(player).await?)));
    Ok(ExitCode::SUCCESS)
}
