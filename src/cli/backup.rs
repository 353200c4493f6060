use std::path::PathBuf;
use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::print_line;
use crate::audit::{self, Reader};
use crate::error::Problem;

#[derive(clap::Args)]
pub struct Args {
    /// The copy to make; it must not exist yet
    file: PathBuf,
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
    let reader = Reader::open(&source).map_err(|error| error.problem("read", &source))?;
    let size = audit::write_backup(&reader, target).map_err(|error| failed(&error))?;
    print_line(format!(
        "copied {} to {} ({})",
        source.display(),
        target.display(),
        bytesize::ByteSize(size)
    ));
    Ok(ExitCode::SUCCESS)
}
