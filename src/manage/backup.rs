//! Copies the log and the registry, and puts copies back.

use std::path::{Path, PathBuf};

use crate::error::Problem;
use crate::registry;
use crate::store::{self, Reader};

pub fn refuse_existing(target: &Path) -> Result<(), Problem> {
    if target.symlink_metadata().is_ok() { Err(cannot_write(target, "it exists")) } else { Ok(()) }
}

pub fn cannot_write(target: &Path, why: impl std::fmt::Display) -> Problem {
    let what = format!("cannot write the backup {}: {why}", target.display());
    Problem::new(what, "name a new file, on a disk with room for it")
}

/// Returns the copy's size.
pub fn copy_log(log: &Path, target: &Path) -> Result<u64, Problem> {
    refuse_existing(target)?;
    let reader = Reader::open(log).map_err(|error| error.problem("read", log))?;
    store::write_backup(&reader, target).map_err(|error| cannot_write(target, error))
}

/// Returns false if there is no registry.
pub fn copy_registry(registry: &Path, target: &Path) -> Result<bool, Problem> {
    refuse_existing(target)?;
    let exists = registry.exists();
    if exists {
        registry::write_backup(registry, target)?;
    }
    Ok(exists)
}

/// A backup of the log that has been read through.
pub struct Restore<'a> {
    backup: Reader,
    log: &'a Path,
}

impl<'a> Restore<'a> {
    pub fn verify(backup: &Path, log: &'a Path) -> Result<Self, Problem> {
        let reader = Reader::open(backup).and_then(|reader| reader.verify().map(|()| reader));
        let backup = reader.map_err(|error| {
            let (why, hint) = match error {
                store::Error::Newer { .. } => (error.to_string(), "upgrade hookhop"),
                store::Error::Absent => ("it is missing or empty".into(), "check its path"),
                _ => (error.to_string(), "name a whole backup that `hookhop backup` made"),
            };
            let what = format!("cannot read the backup {}: {why}", backup.display());
            Problem::new(what, format!("{hint}; the log was left as it is"))
        })?;
        let restore = Self { backup, log };
        if store::has_daemon(log) {
            Err(restore.problem(&store::Error::InUse))
        } else {
            Ok(restore)
        }
    }

    /// Returns where the old file is kept, if there was one.
    pub fn replace_registry(&self, backup: &Path, path: &Path) -> Result<Option<PathBuf>, Problem> {
        Ok(registry::restore(backup, path)?)
    }

    pub fn replace_log(&self) -> Result<Option<PathBuf>, Problem> {
        store::restore(&self.backup, self.log).map_err(|error| self.problem(&error))
    }

    fn problem(&self, error: &store::Error) -> Problem {
        let mut problem = error.problem("replace", self.log);
        if let store::Error::InUse = error {
            problem.hint = "stop the daemon first: systemctl stop hookhop".into();
        }
        problem
    }
}
