use std::path::PathBuf;
use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::print_line;
use crate::config::Secrets;
use crate::manage::backup;

#[derive(clap::Args)]
pub struct Args {
    /// The copy to make; it must not exist yet
    file: PathBuf,
    /// Also copy the registry, which holds secrets, to this file
    #[arg(long, value_name = "FILE", conflicts_with = "db")]
    registry: Option<PathBuf>,
    #[command(flatten)]
    database: LogFile,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let target = &args.file;
    let source = args.database.path(config)?;
    backup::refuse_existing(target)?;
    if let Some(copy) = &args.registry {
        if copy == target {
            return Err(backup::cannot_write(copy, "it is named twice"));
        }
        let path = config.load(Secrets::Skip)?.registry.path;
        if backup::copy_registry(&path, copy)? {
            print_line(format!("copied {} to {}", path.display(), copy.display()));
        } else {
            print_line("there is no registry to copy");
        }
    }
    let size = bytesize::ByteSize(backup::copy_log(&source, target)?);
    print_line(format!("copied {} to {} ({size})", source.display(), target.display()));
    Ok(ExitCode::SUCCESS)
}
