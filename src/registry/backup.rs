//! Makes a backup of the registry, and prepares one to take its place.

use std::collections::HashSet;
use std::path::Path;

use rusqlite::{Connection, ErrorCode};

use super::error::{CANNOT_USE, Result};
use super::file::{self, Codec, MODE};
use crate::config::RegistrySettings;
use crate::error::{Problem, Refusal};
use crate::files::PartialCopy;

/// A copy of a backup that is ready to replace the registry.
pub struct RestoredRegistry {
    pub copy: PartialCopy,
    /// If not, nobody knows which links were revoked since the backup, and all of them have ended.
    pub knows_links: bool,
}

/// What is encrypted stays so, and needs no key here.
pub fn write_backup(registry: &Path, target: &Path) -> Result<()> {
    let sql = file::connect_to_read(registry)?;
    file::version(&sql)?;
    Ok(copy_of(&sql, target)?.finish()?)
}

/// Changes nothing at `settings.path` yet.
pub fn prepare_restore(backup: &Path, settings: &RegistrySettings) -> Result<RestoredRegistry> {
    let sql = open_whole(backup).map_err(|why| {
        let what = format!("cannot use the registry's backup {}: {why}", backup.display());
        Refusal::unavailable(Problem::new(what, "name a whole backup that `hookhop backup` made"))
    })?;
    Codec::new(settings)?.is_in_use(&sql).map_err(|refusal| {
        let what = format!("cannot use the backup {}: {}", backup.display(), refusal.problem.what);
        let hint = "set registry.key_file to the key that was in use when the backup was made";
        Refusal::unavailable(Problem::config(what, hint))
    })?;
    let copy = copy_of(&sql, &settings.path)?;
    let live_links = file::connect(&settings.path).ok().and_then(|old| link_hashes(&old).ok());
    let mut restored = file::connect(&copy.path)?;
    let tx = restored.transaction()?;
    for hash in link_hashes(&tx)? {
        if !live_links.as_ref().is_some_and(|live| live.contains(&hash)) {
            tx.prepare_cached("DELETE FROM links WHERE token_hash = ?")?.execute([hash])?;
        }
    }
    tx.commit()?;
    Ok(RestoredRegistry { copy, knows_links: live_links.is_some() })
}

/// Reads every page.
fn open_whole(path: &Path) -> std::result::Result<Connection, String> {
    std::fs::File::open(path).map_err(|error| error.to_string())?;
    let sql = file::connect(path).map_err(|refusal| refusal.problem.what)?;
    let verdict = sql.query_row("PRAGMA quick_check(1)", [], |row| row.get::<_, String>(0));
    match verdict {
        Ok(verdict) if verdict == "ok" => {}
        Err(error) if error.sqlite_error_code() == Some(ErrorCode::NotADatabase) => {
            return Err("it is not a registry".into());
        }
        _ => return Err("it is damaged or cut short".into()),
    }
    match file::version(&sql) {
        Ok(0) => Err("it is empty".into()),
        Ok(_) => Ok(sql),
        Err(refusal) => Err(refusal.problem.what.trim_start_matches(CANNOT_USE).into()),
    }
}

fn link_hashes(sql: &Connection) -> rusqlite::Result<HashSet<Vec<u8>>> {
    sql.prepare("SELECT token_hash FROM links")?.query_map([], |row| row.get(0))?.collect()
}

fn copy_of(source: &Connection, target: &Path) -> Result<PartialCopy> {
    let copy = PartialCopy::new(target, MODE)?;
    source.execute("VACUUM INTO ?", [copy.path.to_string_lossy()])?;
    super::replica::leave_cluster(&copy.path)?;
    Ok(copy)
}
