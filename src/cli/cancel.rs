use super::args::{CommandResult, ConfigFile};
use super::selection::Selection;
use crate::manage::deliveries::choice::Purpose;

#[derive(clap::Args)]
#[command(
    after_help = "Filters take unfinished deliveries, and those that have ended only by their --reason.\n`hookhop replay ID` sends a cancelled one after all.\n\n\
    Examples:\n  hookhop cancel 3f9c2a7d41b08e65c7d1a2f0\n  hookhop cancel --endpoint my-server --since 1h --dry-run"
)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
}

pub async fn run(Args { selection }: Args, config: &ConfigFile) -> CommandResult {
    selection.end(Purpose::Cancel, "cancelled", config).await
}
