use super::args::{CommandResult, ConfigFile};
use super::selection::Selection;
use crate::manage::deliveries::choice::Purpose;

#[derive(clap::Args)]
#[command(
    after_help = "Filters take only votes that are in doubt or unconfirmed. Nothing is sent.\n\n\
    Examples:\n  hookhop confirm 3f9c2a7d41b08e65c7d1a2f0\n  hookhop confirm --endpoint my-server --reason in_doubt --dry-run"
)]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
}

pub async fn run(Args { selection }: Args, config: &ConfigFile) -> CommandResult {
    selection.end(Purpose::Confirm, "confirmed", config).await
}
