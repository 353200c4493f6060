//! A write transaction, and what all queries in one share. It has no method that changes a
//! delivery: that is `engine::record::apply`.

use rusqlite::{Connection, OptionalExtension, Params, Row};

use super::cache::Cache;
use crate::delivery::{DeliveryId, State, Status};
use crate::store::Result;
use crate::store::index::summary::Table;
use crate::store::schema::columns::{Columns, StoredDelivery, sql};
use crate::time::UnixMillis;

/// Work on many rows is done in batches of this size, so that deliveries hardly wait for it.
const MAX_ROWS_PER_BATCH: usize = 256;
const MAX_BYTES_PER_BATCH: usize = 256 << 10;

pub struct Transaction<'a> {
    pub sql: &'a Connection,
    pub cache: &'a mut Cache,
    pub now: UnixMillis,
}

impl Transaction<'_> {
    /// Runs `work`, and commits. After an error, `cache` is no longer valid.
    pub fn run<T>(
        sql: &Connection,
        cache: &mut Cache,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<T>,
    ) -> Result<T> {
        sql.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        let mut tx = Transaction { sql, cache, now: UnixMillis::now() };
        let result = work(&mut tx)?;
        tx.write_totals()?;
        tx.cache.health.write_if_due(sql)?;
        sql.prepare_cached("COMMIT")?.execute([])?;
        Ok(result)
    }

    pub fn find(&self, id: DeliveryId) -> Result<Option<StoredDelivery>> {
        self.cache.ids.find(self.sql, id)
    }

    /// The row as it is now, or `None` if the log has been replaced by one that lacks it.
    pub fn refresh(&self, row: &StoredDelivery) -> Result<Option<StoredDelivery>> {
        let state = || State::select_list("deliveries");
        let select = sql!("SELECT {} FROM deliveries WHERE seq = ? AND id = ?", state());
        let mut select = self.sql.prepare_cached(select)?;
        let read = |row: &Row<'_>| Ok(State::read(row).ok());
        match select.query_row((row.seq, row.delivery.id), read).optional()?.flatten() {
            Some(state) => Ok(Some(StoredDelivery { state, ..row.clone() })),
            None => self.find(row.delivery.id),
        }
    }

    /// How many requests of this delivery's run were answered with a 429.
    pub fn count_throttles(&self, row: &StoredDelivery) -> Result<u32> {
        let sql =
            "SELECT count(*) FROM attempts WHERE delivery = ? AND run = ? AND status_code = 429";
        let mut count = self.sql.prepare_cached(sql)?;
        Ok(count.query_row((row.seq, row.state.progress.run), |row| row.get(0))?)
    }

    /// What this transaction releases from a backlog is sent only after [`Log::pass_barrier`].
    ///
    /// [`Log::pass_barrier`]: crate::store::Log::pass_barrier
    pub fn raise_barrier(&mut self) {
        self.cache.raises_barrier = true;
    }

    /// Adds some of the newest ids to their index.
    pub fn write_ids(&mut self) -> Result<()> {
        self.cache.ids.sweep(self.sql)
    }

    /// Writes one missing summary. Returns false when there is none left to write.
    pub fn summarise(&mut self) -> Result<bool> {
        Ok(self.cache.summaries.write_next(self.sql, self.cache.last_seq)?)
    }

    /// The first rows of a query: one batch, and at least one row.
    pub fn first_batch(&self, sql: &str, params: impl Params) -> Result<Vec<StoredDelivery>> {
        let mut statement = self.sql.prepare_cached(sql)?;
        let mut found = Vec::new();
        let mut bytes = 0;
        for row in statement.query_map(params, StoredDelivery::read)?.take(MAX_ROWS_PER_BATCH) {
            let row = row?;
            bytes += row.delivery.size();
            found.push(row);
            if bytes > MAX_BYTES_PER_BATCH {
                break;
            }
        }
        Ok(found)
    }

    /// Reads a number that the daemon keeps in `totals` between its runs.
    pub fn saved_number(&self, name: &str) -> Result<Option<i64>> {
        let mut select = self.sql.prepare_cached("SELECT count FROM totals WHERE name = ?")?;
        Ok(select.query_row([name], |row| row.get(0)).optional()?)
    }

    pub fn save_number(&self, name: &str, value: i64) -> Result<()> {
        self.sql
            .prepare_cached("REPLACE INTO totals (name, count) VALUES (?, ?)")?
            .execute((name, value))?;
        Ok(())
    }

    pub fn next_seq(&mut self, table: Table) -> i64 {
        self.cache.last_seq[table as usize] += 1;
        self.cache.last_seq[table as usize]
    }

    /// For a table that may lack its last row.
    pub fn save_last_seq(&self, table: Table) -> Result<()> {
        self.save_number(table.into(), self.cache.last_seq[table as usize])
    }

    pub fn count(&mut self, state: &State, change: i64) {
        let status = state.status;
        // `sending` rows are few, and are counted when asked. That saves a page write for each request.
        if status != Status::Sending && state.is_in_totals() {
            *self.cache.totals.entry(status.into()).or_default() += change;
        }
    }

    fn write_totals(&mut self) -> Result<()> {
        let sql = "INSERT INTO totals (name, count) VALUES (?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count";
        for change in self.cache.totals.drain().filter(|(_, change)| *change != 0) {
            self.sql.prepare_cached(sql)?.execute(change)?;
        }
        Ok(())
    }
}
