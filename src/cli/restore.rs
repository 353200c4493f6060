use std::path::PathBuf;
use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::print_line;
use crate::config::Secrets;
use crate::error::Problem;
use crate::registry;
use crate::store::{self, Reader};

#[derive(clap::Args)]
pub struct Args {
    /// A file that `hookhop backup` made; it is left as it is
    file: PathBuf,
    /// Also put this backup of the registry in place
    #[arg(long, value_name = "FILE", conflicts_with = "db")]
    registry: Option<PathBuf>,
    #[command(flatten)]
    database: LogFile,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let log = args.database.path(config)?;
    let backup = Reader::open(&args.file).and_then(|reader| reader.verify().map(|()| reader));
    let backup = backup.map_err(|error| {
        let (why, hint) = match error {
            store::Error::Newer { .. } => (error.to_string(), "upgrade hookhop"),
            store::Error::Absent => ("it is missing or empty".into(), "check its path"),
            _ => (error.to_string(), "name a whole backup that `hookhop backup` made"),
        };
        Problem::new(
            format!("cannot read the backup {}: {why}", args.file.display()),
            format!("{hint}; the log was left as it is"),
        )
    })?;
    // With a daemon running, the next step refuses.
    if let Some(copy) = args.registry.as_ref().filter(|_| !store::has_daemon(&log)) {
        let path = config.load(Secrets::Skip)?.registry.path;
        let kept = registry::restore(copy, &path)?;
        print_line(format!("restored {} from {}", path.display(), copy.display()));
        kept.inspect(|kept| {
            _ = print_line(format!("the old registry is kept as {}", kept.display()))
        });
    }
    let kept = store::restore(&backup, &log).map_err(|error| {
        let problem = error.problem("replace", &log);
        match error {
            store::Error::InUse => {
                Problem { hint: "stop the daemon first: systemctl stop hookhop".into(), ..problem }
            }
            _ => problem,
        }
    })?;
    print_line(format!("restored {} from {}", log.display(), args.file.display()));
    if let Some(kept) = kept {
        print_line(format!(
            "the old log is kept as {}; delete it when you no longer need it",
            kept.display()
        ));
    }
    Ok(ExitCode::SUCCESS)
}
