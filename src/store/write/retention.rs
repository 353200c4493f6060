//! Prunes finished deliveries, in batches small enough that new ones hardly wait.

use crate::delivery::{DeliveryId, State, Status};
use crate::store::index::summary::{ROWS_PER_BLOCK, Table};
use crate::store::{Result, Transaction};
use crate::time::UnixMillis;

/// Counts the pruned rows, in `totals`.
pub const PRUNED: &str = "pruned";
const ROWS_PER_PRUNE_BATCH: i64 = 256;

impl Transaction<'_> {
    /// Looks at the next rows past `cursor`, and deletes those that ended before `cutoff`.
    /// Returns where to go on, or `None` when the rest are too young.
    pub fn prune(&mut self, cutoff: UnixMillis, cursor: i64) -> Result<Option<i64>> {
        let now = self.now;
        let mut next = self.sql.prepare_cached("SELECT seq, status, created_at, updated_at, id, one_shot FROM deliveries WHERE seq > ? ORDER BY seq LIMIT ?")?;
        let rows: Vec<(i64, Status, UnixMillis, UnixMillis, DeliveryId, bool)> = next
            .query_map([cursor, ROWS_PER_PRUNE_BATCH], |row| Ok(row.try_into().ok()))?
            // A damaged row is passed over.
            .filter_map(rusqlite::Result::transpose)
            .collect::<rusqlite::Result<_>>()?;
        // Rows are in the order of their arrival, whatever the clock said. So stop at the first
        // recent row, but not at one that a wrong clock has dated in the future.
        let first_young =
            rows.iter().position(|(_, _, created, ..)| (cutoff..=now).contains(created));
        let old: Vec<_> = rows[..first_young.unwrap_or(rows.len())]
            .iter()
            .filter(|(_, status, _, updated, ..)| status.is_terminal() && *updated < cutoff)
            .collect();
        for (seq, status, .., id, one_shot) in &old {
            self.cache.summaries.forget(self.sql, *seq)?;
            self.sql.prepare_cached("DELETE FROM attempts WHERE delivery = ?")?.execute([seq])?;
            self.sql
                .prepare_cached("DELETE FROM delivery_actions WHERE delivery = ?")?
                .execute([seq])?;
            self.sql.prepare_cached("DELETE FROM deliveries WHERE seq = ?")?.execute([seq])?;
            self.cache.ids.forget(self.sql, *id, *seq)?;
            self.count(&State { status: *status, one_shot: *one_shot, ..State::NEW }, -1);
        }
        *self.cache.totals.entry(PRUNED).or_default() += old.len() as i64;
        for forget in [
            "DELETE FROM results_before_restore WHERE id IN
                (SELECT id FROM results_before_restore WHERE ended_at < ? LIMIT ?)",
            "DELETE FROM actions WHERE seq IN (SELECT seq FROM actions WHERE at < ? LIMIT ?)",
        ] {
            if self.sql.prepare_cached(forget)?.execute((cutoff, ROWS_PER_PRUNE_BATCH))? > 0 {
                self.free_space(cutoff)?;
                return Ok(Some(cursor));
            }
        }
        if !old.is_empty() {
            self.free_space(cutoff)?;
        }
        Ok(rows.last().filter(|_| first_young.is_none()).map(|(seq, ..)| *seq))
    }

    /// The time of day when the daemon last trusted its clock.
    pub fn last_trusted_time(&self) -> Result<Option<UnixMillis>> {
        Ok(self.saved_number("clock")?.map(UnixMillis))
    }

    /// Writes nothing while the log is at rest.
    pub fn save_trusted_time(&mut self, time: UnixMillis) -> Result<()> {
        let rows = self.cache.last_seq.iter().sum();
        if self.saved_number("clock_rows")? != Some(rows) {
            self.save_number("clock_rows", rows)?;
            self.save_number("clock", time.0)?;
        }
        Ok(())
    }

    fn free_space(&mut self, cutoff: UnixMillis) -> Result<()> {
        for table in Table::BOTH {
            let last_seq = self.cache.last_seq[table as usize];
            self.save_last_seq(table)?;
            let sql = format!(
                "DELETE FROM summaries WHERE of_table = '{table}' AND block < ifnull((SELECT min(seq) FROM {table}), ?) / ?"
            );
            self.sql.prepare_cached(&sql)?.execute([last_seq, ROWS_PER_BLOCK])?;
        }
        self.sql
            .prepare_cached("DELETE FROM activity WHERE minute < ?")?
            .execute([cutoff.seconds() / 60])?;
        // Each step of this statement gives one free page back to the file system.
        Ok(self.sql.pragma(None, "incremental_vacuum", 2048, |_| Ok(()))?)
    }
}
