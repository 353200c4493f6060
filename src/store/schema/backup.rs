//! Makes a backup of the log, and puts one in its place.

use std::path::{Path, PathBuf};

use super::file;
use crate::files::PartialCopy;
use crate::progress;
use crate::store::queue::backlog::COPIES_CHECKED;
use crate::store::write::generation::GENERATION;
use crate::store::{Reader, Result};

/// Writes a consistent copy to `target`, and returns its size.
pub fn write_backup(log: &Reader, target: &Path) -> Result<u64> {
    copy_of(log, target)?.finish()?;
    Ok(target.metadata()?.len())
}

/// Replaces the log at `path`. Returns where the old one is kept, if there was one.
pub fn restore(backup: &Reader, path: &Path) -> Result<Option<PathBuf>> {
    let _no_daemon = file::lock(path)?;
    let copy = copy_of(backup, path)?;
    // The broker may hold a backlog that the backup does not know.
    let mut sql = file::connect(&copy.path)?;
    file::migrate(&mut sql)?;
    let forget = "DELETE FROM totals WHERE name = ? OR name GLOB ? || '*'";
    sql.execute(forget, [COPIES_CHECKED, GENERATION])?;
    drop(sql);
    Ok(copy.replace_database()?)
}

fn copy_of(log: &Reader, target: &Path) -> Result<PartialCopy> {
    let copy = PartialCopy::new(target, file::MODE)?;
    let describe = || format!("copying the log: {}", bytesize::ByteSize(copy.size()));
    progress::show_while(describe, || log.copy_into(&copy.path))?;
    Ok(copy)
}
