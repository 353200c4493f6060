//! The table `results_before_restore`: how deliveries ended in the log that a restore has replaced.

use std::path::Path;

use rusqlite::{Connection, OptionalExtension};

use crate::delivery::{DeliveryId, Progress, State};
use crate::store::schema::file;
use crate::store::{Result, Transaction};
use crate::time::UnixMillis;

/// A row of `results_before_restore`.
type OldResult = (String, String, Option<String>, i64, i64, i64, bool);

impl Transaction<'_> {
    /// How this delivery ended in the log that a restore has replaced.
    pub(super) fn result_before_restore(&self, id: DeliveryId) -> Result<Option<State>> {
        if !self.cache.has_results_before_restore {
            return Ok(None);
        }
        let sql =
            "SELECT status, reason, run, attempts, erased FROM results_before_restore WHERE id = ?";
        let found = self.sql.prepare_cached(sql)?.query_row([id], |row| row.try_into());
        Ok(found.optional()?.map(|(status, reason, run, attempts, erased)| {
            let progress = Progress { run, attempts, ..State::NEW.progress };
            State { status, reason, progress, erased, ..State::NEW }
        }))
    }

    /// The deliveries of this log that had ended, or were erased, later on. Each comes with that time.
    pub(super) fn overtaken_by_results(&self) -> Result<Vec<(DeliveryId, UnixMillis)>> {
        let mut select = self.sql.prepare(
            "SELECT id, ended_at FROM deliveries d CROSS JOIN results_before_restore r USING (id)
             WHERE d.status <> 'delivered' OR (r.erased AND NOT d.erased) ORDER BY ended_at",
        )?;
        Ok(select.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()?)
    }

    /// Keeps only those of deliveries that this log lacks, and counts the ones that were given up.
    pub(super) fn forget_known_results(&self) -> Result<i64> {
        self.sql.execute(
            "DELETE FROM results_before_restore WHERE id IN (SELECT id FROM deliveries)",
            [],
        )?;
        let count =
            "SELECT count(*) FROM results_before_restore WHERE status = 'exhausted' AND NOT erased";
        Ok(self.sql.query_row(count, [], |row| row.get(0))?)
    }
}

/// Takes as many as can be read from a damaged log. Returns whether no result can be missing.
pub(super) fn take_over_results(
    old_log: &Path,
    since: UnixMillis,
    new: &Connection,
) -> Result<bool> {
    let Ok(old) = file::open_to_read(old_log) else { return Ok(false) };
    let is_current = file::version(&old).is_ok_and(|format| format >= 3);
    let erased = if is_current { "erased" } else { "0" };
    let results = format!(
        "SELECT id, iif(reason IS 'awaiting_reply', 'exhausted', status),
             iif(reason IS 'awaiting_reply', 'in_doubt', reason), run, attempts, updated_at, {erased} FROM deliveries
         WHERE updated_at >= ? AND ({erased} OR (endpoint IS NOT NULL AND NOT one_shot
             AND (status IN ('delivered', 'exhausted') OR reason IN ('rerouted', 'cancelled', 'awaiting_reply'))))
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
