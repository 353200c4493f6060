//! Makes a backup of the log, and puts one in its place.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::backlog::COPIES_CHECKED;
use super::{Reader, Result, file};
use crate::progress;
use crate::time::UnixMillis;

/// Writes a consistent copy to `target`, and returns its size.
pub fn write_backup(log: &Reader, target: &Path) -> Result<u64> {
    let copy = Partial::copy_of(log, target)?;
    copy.rename_to(target)?;
    Ok(target.metadata()?.len())
}

/// Replaces the log at `path`. Returns where the old one is kept, if there was one.
pub fn restore(backup: &Reader, path: &Path) -> Result<Option<PathBuf>> {
    let _no_daemon = file::lock(path)?;
    let log = file::beside(path, "");
    let copy = Partial::copy_of(backup, &log)?;
    // The broker may hold a backlog that the backup does not know.
    file::connect(&copy.0)?.execute("DELETE FROM totals WHERE name = ?", [COPIES_CHECKED])?;
    file::give_to_folders_owner(&File::open(&copy.0)?, &copy.0)?;

    // Linked first and removed after, so that the old log is whole somewhere at every moment.
    let kept = file::beside(&log, &format!(".before-restore-{}", UnixMillis::now().0));
    let had_log = allow_missing(fs::hard_link(&log, &kept))?;
    if had_log {
        allow_missing(fs::hard_link(file::beside(&log, "-wal"), file::beside(&kept, "-wal")))?;
        sync_folder_of(&log)?;
    }
    // SQLite would apply any of these to the backup, and so corrupt it.
    for suffix in ["-wal", "-shm", "-journal"] {
        allow_missing(fs::remove_file(file::beside(&log, suffix)))?;
    }
    sync_folder_of(&log)?;
    copy.rename_to(&log)?;
    Ok(had_log.then_some(kept))
}

/// A copy under another name, so that one that was cut short is not taken for a log.
struct Partial(PathBuf);

impl Partial {
    fn copy_of(log: &Reader, target: &Path) -> Result<Self> {
        let path = target.with_added_extension(format!("partial-{}", std::process::id()));
        let file = file::private_options().create_new(true).open(&path)?;
        let partial = Self(path);
        let written = || bytesize::ByteSize(file.metadata().map_or(0, |it| it.len()));
        progress::show_while(
            || format!("copying the log: {}", written()),
            || log.copy_into(&partial.0),
        )?;
        file.sync_all()?;
        Ok(partial)
    }

    fn rename_to(self, target: &Path) -> io::Result<()> {
        fs::rename(&self.0, target)?;
        sync_folder_of(target)
    }
}

impl Drop for Partial {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(file::folder_of(path))?.sync_all()
}

/// Returns whether the file was there.
fn allow_missing(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        other => other.map(|()| true),
    }
}
