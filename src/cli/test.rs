use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::record;
use super::show;
use crate::config::Secrets;
use crate::delivery::Status;
use crate::manage::commands::Changes;
use crate::store::{self, Reader};

#[derive(clap::Args)]
pub struct Args {
    /// The endpoint's name in the config
    endpoint: String,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let mut client = config.client(Secrets::Skip)?;
    let log = client.config.audit.path.clone();
    // A daemon signs with its own secrets, which this user may not be able to read.
    if !store::has_daemon(&log) {
        client = config.client(Secrets::Read)?;
    }
    let id = client.test(args.endpoint).await?.id.to_string();
    let history = Reader::with(&log, |reader| reader.histories(&id))?
        .pop()
        .ok_or_else(|| show::unknown(&id))?;
    record(&history, args.json, show::as_text);
    // Only a claim's test is pending.
    let has_worked = matches!(history.delivery.status, Status::Delivered | Status::Pending);
    let is_suspect = history.diagnosis.is_some_and(|it| it.code.is_suspect());
    Ok(if has_worked && !is_suspect { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
