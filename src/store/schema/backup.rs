//! Makes a backup of the log, and prepares one to take its place.

use std::fs::File;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OptionalExtension};

use super::file;
use crate::delivery::admission::ENDED_BEFORE_RESTORE;
use crate::files::PartialCopy;
use crate::progress;
use crate::store::Result;
use crate::store::queue::backlog::COPIES_CHECKED;
use crate::store::write::generation::GENERATION;
use crate::time::UnixMillis;

/// Results from this long before the backup are taken over too, in case the clock has moved.
const CLOCK_MARGIN: Duration = Duration::from_secs(3600);

/// A row of `results_before_restore`.
type OldResult = (String, String, Option<String>, i64, i64, i64, bool);

/// A copy of a backup that is ready to replace the log. No daemon can start while it exists.
pub struct RestoredLog {
    pub copy: PartialCopy,
    /// Of the backup's newest entry.
    pub as_of: Option<UnixMillis>,
    /// Whether the old log goes on from the backup and could be read whole, so that no result is missing.
    pub has_old_results: bool,
    pub unfinished: i64,
    /// Given up since the backup, which lacks their events.
    pub given_up_since: i64,
    pub no_daemon: File,
}

/// A log of any released format, opened only to be copied.
pub struct AnyLog(Connection);

impl AnyLog {
    pub fn open(path: &Path) -> Result<Self> {
        file::open_to_read(path).map(Self)
    }

    /// Reads every page, and fails if the file is damaged.
    pub fn verify(&self) -> Result<()> {
        let verdict: String = self.0.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict == "ok" { Ok(()) } else { Err(std::io::Error::other(verdict).into()) }
    }
}

/// Writes a consistent copy to `target`, and returns its size.
pub fn write_backup(log: &AnyLog, target: &Path) -> Result<u64> {
    copy_of(log, target)?.finish()?;
    Ok(target.metadata()?.len())
}

/// Changes nothing at `path` yet.
pub fn prepare_restore(backup: &AnyLog, path: &Path) -> Result<RestoredLog> {
    let no_daemon = file::lock(path)?;
    let copy = copy_of(backup, path)?;
    let mut sql = file::connect(&copy.path)?;
    file::migrate(&mut sql)?;
    let tx = sql.transaction()?;
    // It counts as a new log: the broker may hold a backlog that it does not know.
    let forget = "DELETE FROM totals WHERE name = ? OR name GLOB ? || '*'";
    tx.execute(forget, [COPIES_CHECKED, GENERATION])?;
    let newest = "SELECT max(updated_at) FROM deliveries";
    let as_of: Option<UnixMillis> = tx.query_row(newest, [], |row| row.get(0))?;
    let since = as_of.map_or(UnixMillis(0), |time| time - CLOCK_MARGIN);
    let has_old_results = take_over_results(path, since, &tx)?;
    tx.execute_batch(
        &include_str!("restore.sql").replace(":words", &format!("'{ENDED_BEFORE_RESTORE}'")),
    )?;
    let count = "SELECT ifnull(sum(count), 0) + (SELECT count(*) FROM deliveries
        WHERE status = 'sending' AND status <> 'delivered') FROM totals WHERE name IN ('pending', 'failed')";
    let unfinished = tx.query_row(count, [], |row| row.get(0))?;
    let count =
        "SELECT count(*) FROM results_before_restore WHERE status = 'exhausted' AND NOT erased";
    let given_up_since = tx.query_row(count, [], |row| row.get(0))?;
    tx.commit()?;
    Ok(RestoredLog { copy, as_of, has_old_results, unfinished, given_up_since, no_daemon })
}

/// Takes as many as can be read from a damaged log. Returns whether no result can be missing.
fn take_over_results(old_log: &Path, since: UnixMillis, new: &Connection) -> Result<bool> {
    let Ok(old) = file::open_to_read(old_log) else { return Ok(false) };
    let is_current = file::version(&old).is_ok_and(|format| format >= 3);
    let erased = if is_current { "erased" } else { "0" };
    let results = format!(
        "SELECT id, status, reason, run, attempts, updated_at, {erased} FROM deliveries
         WHERE updated_at >= ? AND ({erased} OR (endpoint IS NOT NULL AND NOT one_shot
             AND (status IN ('delivered', 'exhausted') OR reason IN ('rerouted', 'cancelled'))))
         ORDER BY seq DESC"
    );
    let earlier = is_current.then_some("SELECT * FROM results_before_restore WHERE ended_at >= ?");
    let selects = earlier.into_iter().chain([results.as_str()]);
    let mut insert =
        new.prepare("REPLACE INTO results_before_restore VALUES (?, ?, ?, ?, ?, ?, ?)")?;
    for select in selects {
        let Ok(mut select) = old.prepare(select) else { return Ok(false) };
        let Ok(rows) = select.query_map([since], |row| row.try_into()) else { return Ok(false) };
        for row in rows {
            let Ok(row): rusqlite::Result<OldResult> = row else {
                return Ok(false);
            };
            insert.execute(row)?;
        }
    }
    goes_on_from(&old, new)
}

/// False for a log that was begun after the backup's own was lost.
fn goes_on_from(old: &Connection, backup: &Connection) -> Result<bool> {
    let newest = "SELECT seq, id FROM deliveries ORDER BY seq DESC LIMIT 1";
    let newest = backup.query_row(newest, [], |row| row.try_into()).optional()?;
    let Some((seq, id)): Option<(i64, String)> = newest else { return Ok(true) };
    // If later rows are there and this one is not, it has been pruned.
    let next = "SELECT seq > ?1 OR id = ?2 FROM deliveries WHERE seq >= ?1 ORDER BY seq LIMIT 1";
    Ok(old.query_row(next, (seq, id), |row| row.get(0)).unwrap_or(false))
}

fn copy_of(log: &AnyLog, target: &Path) -> Result<PartialCopy> {
    let copy = PartialCopy::new(target, file::MODE)?;
    let describe = || format!("copying the log: {}", bytesize::ByteSize(copy.size()));
    progress::show_while(describe, || {
        log.0.execute("VACUUM INTO ?", [copy.path.to_string_lossy()])
    })?;
    crate::store::replication::format::leave_cluster(&copy.path)?;
    Ok(copy)
}
