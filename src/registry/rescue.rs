//! For a registry whose file is deleted, emptied or replaced under the daemon. The daemon writes the
//! endpoints that it has in memory to a second file, which takes the registry's place at the next start.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::error::{Result, rescue_path};
use super::file::{MODE, Registry, Revision, connect, newest};
use crate::config::{Config, RegistrySettings};
use crate::endpoint::DefinedIn;
use crate::files::PartialCopy;

impl Registry {
    /// Whether the file at `path` is still the one that has been read up to `known`.
    pub fn is_whole(&self, path: &Path, known: Revision) -> bool {
        let Ok(file) = path.metadata() else { return false };
        // A change of key makes the file shrink, so that alone proves nothing.
        let is_cut_short = file.len() == 0 || (file.len() < self.length.get() && !self.is_sound());
        if file.ino() != self.inode || is_cut_short {
            return false;
        }
        self.length.set(file.len());
        self.revision().is_ok_and(|found| found >= known)
    }

    fn is_sound(&self) -> bool {
        // Cached pages would hide what the file has lost.
        let _ = self.sql.execute_batch("PRAGMA shrink_memory");
        let check = self.sql.query_row("PRAGMA quick_check(1)", [], |row| row.get(0));
        check.is_ok_and(|verdict: String| verdict == "ok")
    }
}

/// Does nothing if they have been saved already.
pub fn save_endpoints(config: &Config, revision: Revision) -> Result<()> {
    let target = rescue_path(&config.registry.path);
    if target.try_exists()? {
        return Ok(());
    }
    let copy = PartialCopy::new(&target, MODE)?;
    let settings = RegistrySettings { path: copy.path.clone(), ..config.registry.clone() };
    let mut registry = Registry::create(&settings)?;
    let tx = registry.sql.transaction()?;
    for endpoint in config.endpoints.iter().filter(|it| it.source == DefinedIn::Api) {
        let mut settings = endpoint.unmasked_json();
        settings.retain(|key, _| !endpoint.from_defaults.contains(&key.as_str()));
        let json = serde_json::to_vec(&settings).unwrap_or_default();
        let created_at = endpoint.created_at.map_or(0, |at| at.0);
        tx.prepare_cached("INSERT INTO endpoints (name, created_at, settings) VALUES (?, ?, ?)")?
            .execute((&endpoint.name, created_at, registry.codec.encode(&endpoint.name, json)))?;
    }
    let note = "INSERT INTO changes (revision, at, name, action, keys, author, needs_event)
        VALUES (?, 0, '', 'rescued', '', '', 0)";
    tx.execute(note, [revision.0])?;
    tx.commit()?;
    registry.sql.execute_batch("PRAGMA journal_mode = DELETE")?;
    drop(registry);
    Ok(copy.finish()?)
}

/// For a file that has come back, and for a restore.
pub fn discard_saved_endpoints(registry: &Path) {
    let _ = fs::remove_file(rescue_path(registry));
}

/// For a start. Returns whether they have taken the registry's place.
pub fn adopt_saved_endpoints(registry: &Path) -> Result<bool> {
    let saved = rescue_path(registry);
    if !saved.try_exists()? {
        return Ok(false);
    }
    let revision = |path| connect(path).and_then(|sql| newest(&sql)).ok();
    if revision(registry) >= revision(&saved) {
        // The operator has put the real file back.
        fs::remove_file(saved)?;
        return Ok(false);
    }
    let copy = PartialCopy::new(registry, MODE)?;
    fs::copy(&saved, &copy.path)?;
    copy.replace_database()?;
    fs::remove_file(saved)?;
    Ok(true)
}
