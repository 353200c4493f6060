//! Copies the log and the registry, and puts copies back.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::config::RegistrySettings;
use crate::engine::Settings;
use crate::engine::features::restore::{self, RestoredLog};
use crate::error::{Problem, Refusal};
use crate::store::{self, AnyLog};
use crate::{files, registry};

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
    let reader = AnyLog::open(log).map_err(|error| error.problem("read", log))?;
    let copy = store::copy_of(&reader, target).map_err(|error| cannot_write(target, error))?;
    let size = copy.size();
    copy.finish().map(|()| size).map_err(|error| cannot_write(target, error))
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

pub struct Restored {
    pub log: restore::Restored,
    pub has_ended_all_links: bool,
    /// Where the replaced files are kept, if there were any.
    pub old_log: Option<PathBuf>,
    pub old_registry: Option<PathBuf>,
}

/// Replaces the log, and the registry if a backup of it is given: both, or neither.
pub fn restore(
    backup: &Path,
    log: &Path,
    registry: Option<(&Path, &RegistrySettings)>,
) -> Result<Restored, Problem> {
    let cannot_replace = |error: store::Error| {
        let mut problem = error.problem("replace", log);
        if let store::Error::InUse = error {
            problem.hint = "stop the daemon first: systemctl stop hookhop".into();
        }
        problem
    };
    let settings = Arc::new(Settings::empty()?);
    let RestoredLog { copy, restored, no_daemon: _lock } =
        restore::prepare(&read_through(backup)?, log, &settings).map_err(cannot_replace)?;
    let mut old_registry = None;
    let mut has_ended_all_links = false;
    if let Some((backup, settings)) = registry {
        let prepared = registry::prepare_restore(backup, settings).map_err(|refusal| {
            let hint = format!("{}; nothing was changed", refusal.problem.hint);
            Problem { hint, ..*refusal.problem }
        })?;
        has_ended_all_links = !prepared.knows_links;
        old_registry = prepared.copy.replace_database().map_err(Refusal::from)?;
    }
    let old_log = copy.replace_database().map_err(|error| {
        if let Some((_, settings)) = registry {
            let _ = files::put_back(&settings.path, old_registry.as_deref());
        }
        cannot_replace(error.into())
    })?;
    registry.inspect(|(_, settings)| registry::rescue::discard_saved_endpoints(&settings.path));
    Ok(Restored { log: restored, has_ended_all_links, old_log, old_registry })
}

fn read_through(backup: &Path) -> Result<AnyLog, Problem> {
    let reader = AnyLog::open(backup).and_then(|reader| reader.verify().map(|()| reader));
    reader.map_err(|error| {
        let (why, hint) = match error {
            store::Error::Newer { .. } => (error.to_string(), "upgrade hookhop"),
            store::Error::Absent => ("it is missing or empty".into(), "check its path"),
            _ => (error.to_string(), "name a whole backup that `hookhop backup` made"),
        };
        let what = format!("cannot read the backup {}: {why}", backup.display());
        Problem::new(what, format!("{hint}; the log was left as it is"))
    })
}
