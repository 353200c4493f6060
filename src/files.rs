//! Creates, copies and replaces the SQLite files, so that a crash leaves each one whole.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::time::UnixMillis;

/// SQLite puts its side files beside the real file, not beside a link to it.
pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.canonicalize().unwrap_or_else(|_| path.to_owned()).into_os_string();
    name.push(suffix);
    name.into()
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Does nothing if it exists.
pub fn create(path: &Path, mode: u32) -> io::Result<()> {
    if path.try_exists()? {
        return Ok(());
    }
    fs::create_dir_all(folder_of(path))?;
    give_to_folders_owner(&File::options().append(true).mode(mode).create(true).open(path)?, path)?;
    sync_folder_of(path)
}

/// A file made under sudo must belong to the service's user, who owns the folder.
fn give_to_folders_owner(file: &File, path: &Path) -> io::Result<()> {
    let owner = folder_of(path).metadata()?;
    if file.metadata()?.uid() == 0 && owner.uid() != 0 {
        std::os::unix::fs::fchown(file, Some(owner.uid()), Some(owner.gid()))?;
    }
    Ok(())
}

/// A copy under another name, so that one that was cut short is not taken for a database.
pub struct PartialCopy {
    pub path: PathBuf,
    file: File,
    target: PathBuf,
}

impl PartialCopy {
    /// An empty file, for the caller to fill.
    pub fn new(target: &Path, mode: u32) -> io::Result<Self> {
        // An absolute path cannot be taken for a `file:` URI.
        let target = std::path::absolute(beside(target, ""))?;
        let path = target.with_added_extension(format!("partial-{}", std::process::id()));
        let file = File::options().append(true).mode(mode).create_new(true).open(&path)?;
        Ok(Self { path, file, target })
    }

    pub fn size(&self) -> u64 {
        self.file.metadata().map_or(0, |file| file.len())
    }

    pub fn finish(self) -> io::Result<()> {
        self.file.sync_all()?;
        fs::rename(&self.path, &self.target)?;
        sync_folder_of(&self.target)
    }

    /// Takes the place of a database. Returns where the old one is kept, if there was one.
    pub fn replace_database(self) -> io::Result<Option<PathBuf>> {
        let target = &self.target;
        give_to_folders_owner(&self.file, &self.path)?;
        // Linked first and removed after, so that the old one is whole somewhere at every moment.
        let kept = beside(target, &format!(".before-restore-{}", UnixMillis::now().0));
        let had_one = allow_missing(fs::hard_link(target, &kept))?;
        if had_one {
            allow_missing(fs::hard_link(beside(target, "-wal"), beside(&kept, "-wal")))?;
            sync_folder_of(target)?;
        }
        // SQLite would apply any of these to the backup, and so corrupt it.
        for suffix in ["-wal", "-shm", "-journal"] {
            allow_missing(fs::remove_file(beside(target, suffix)))?;
        }
        sync_folder_of(target)?;
        self.finish()?;
        Ok(had_one.then_some(kept))
    }
}

/// Undoes [`PartialCopy::replace_database`], which returned `kept`.
pub fn put_back(target: &Path, kept: Option<&Path>) -> io::Result<()> {
    let Some(kept) = kept else { return fs::remove_file(target) };
    allow_missing(fs::rename(beside(kept, "-wal"), beside(target, "-wal")))?;
    fs::rename(kept, beside(target, ""))?;
    sync_folder_of(target)
}

impl Drop for PartialCopy {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

fn sync_folder_of(path: &Path) -> io::Result<()> {
    File::open(folder_of(path))?.sync_all()
}

/// Returns whether the file was there.
fn allow_missing(result: io::Result<()>) -> io::Result<bool> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        other => other.map(|()| true),
    }
}
