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
    let failed = |why: &dyn std::fmt::Display| {
        Problem::new(
            format!("cannot write the backup {}: {why}", target.display()),
            "name a new file, on a disk with room for the log",
        )
    };
    if target.symlink_metadata().is_ok() {
        return Err(failed(&"it exists"));
    }
    if let Some(copy) = &args.registry {
        if copy.symlink_metadata().is_ok() || copy == target {
            return Err(Problem::new(
                format!("cannot write the backup {}: it exists", copy.display()),
                "name a new file",
            ));
        }
        let path = config.load(Secrets::Skip)?.registry.path;
        if path.exists() {
            registry::write_backup(&path, copy)?;
            print_line(format!("copied {} to {}", path.display(), copy.display()));
        } else {
            print_line("there is no registry to copy");
        }
    }
    let reader = Reader::open(&source).map_err(|error| error.problem("read", &source))?;
    let size = store::write_backup(&reader, target).map_err(|error| failed(&error))?;
    print_line(format!(
        "copied {} to {} ({})",
        source.display(),
        target.display(),
        bytesize::ByteSize(size)
    ));
    Ok(ExitCode::SUCCESS)
}
