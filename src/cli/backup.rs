use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::args::Database;
use super::output::say;
use super::{ConfigFile, Outcome};
use crate::audit::{self, Reader};
use crate::problem::Problem;

#[derive(clap::Args)]
pub struct Args {
    /// The copy to make; it must not exist yet
    file: PathBuf,
    #[command(flatten)]
    database: Database,
}

pub fn run(args: &Args, config: &ConfigFile) -> Outcome {
    let (target, source) = (&args.file, args.database.path(config)?);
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
    // Under another name until it is whole, so that a backup that was cut short is not taken for one.
    let partial = target.with_added_extension(format!("partial-{}", std::process::id()));
    let size = copy(&reader, &partial, target)
        .inspect_err(|_| _ = fs::remove_file(&partial))
        .map_err(|error| failed(&error))?;
    say(format!(
        "copied {} to {} ({})",
        source.display(),
        target.display(),
        bytesize::ByteSize(size)
    ));
    Ok(ExitCode::SUCCESS)
}

fn copy(reader: &Reader, partial: &Path, target: &Path) -> audit::Result<u64> {
    let file = File::options().write(true).create_new(true).mode(0o640).open(partial)?;
    reader.copy_into(partial)?;
    file.sync_all()?;
    fs::rename(partial, target)?;
    File::open(std::path::absolute(target)?.parent().unwrap_or(target))?.sync_all()?;
    Ok(file.metadata()?.len())
}
