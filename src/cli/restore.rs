use std::path::PathBuf;
use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::print_line;
use crate::config::Secrets;
use crate::manage::backup::Restore;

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
    let restore = Restore::verify(&args.file, &log)?;
    if let Some(copy) = &args.registry {
        let path = config.load(Secrets::Skip)?.registry.path;
        let kept = restore.replace_registry(copy, &path)?;
        print_line(format!("restored {} from {}", path.display(), copy.display()));
        if let Some(kept) = kept {
            print_line(format!("the old registry is kept as {}", kept.display()));
        }
    }
    let kept = restore.replace_log()?;
    print_line(format!("restored {} from {}", log.display(), args.file.display()));
    if let Some(kept) = kept {
        let kept = kept.display();
        print_line(format!("the old log is kept as {kept}; delete it when you no longer need it"));
    }
    Ok(ExitCode::SUCCESS)
}
