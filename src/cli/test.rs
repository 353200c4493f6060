use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::record;
use super::show;
use crate::config::Secrets;
use crate::delivery::Status;
use crate::engine::{CurrentSettings, Settings};
use crate::manage::operator;
use crate::store::{Log, Reader};

#[derive(clap::Args)]
pub struct Args {
    /// The endpoint's name in the config
    endpoint: String,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, config: &ConfigFile) -> CommandResult {
    let current = CurrentSettings::new(Settings::new(config.load(Secrets::Read)?)?);
    let settings = current.get();
    let endpoint = settings.config.endpoints.find(&args.endpoint)?;
    let path = &settings.config.audit.path;
    let log = Log::open(path)?;
    let id = log.fault.or_fail(operator::test(&log, &current, endpoint)).await??.id;
    let history = Reader::with(path, |reader| reader.histories(&id.to_string()))?
        .pop()
        .ok_or_else(|| show::unknown(&id.to_string()))?;
    record(&history, args.json, show::as_text);
    Ok(if history.delivery.status == Status::Delivered {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}
