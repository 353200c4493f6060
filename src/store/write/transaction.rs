//! What a write transaction can do with deliveries.

use rusqlite::{Connection, OptionalExtension, Params, params};

use super::cache::Cache;
use crate::delivery::{AttemptEntry, Delivery, DeliveryId, Progress, State, Status, Transition};
use crate::store::Result;
use crate::store::index::summary::Table;
use crate::store::schema::columns::{self, Columns, PROTOCOL_SQL, StoredDelivery, insert_row, sql};
use crate::time::UnixMillis;

/// Work on many rows is done in batches of this size, so that deliveries hardly wait for it.
const MAX_ROWS_PER_BATCH: usize = 256;
const MAX_BYTES_PER_BATCH: usize = 256 << 10;

pub struct Transaction<'a> {
    pub sql: &'a Connection,
    pub cache: &'a mut Cache,
    pub now: UnixMillis,
}

#[derive(Clone, Copy)]
pub enum Held {
    /// Those that the transaction goes on to insert.
    NewDeliveries,
    AllDeliveries,
}

impl Transaction<'_> {
    pub fn find(&self, id: DeliveryId) -> Result<Option<StoredDelivery>> {
        self.cache.ids.find(self.sql, id)
    }

    /// For an endpoint that has a server. Two servers may give their events the same id, so
    /// `delivery` gets another id if the row with its own is another server's.
    pub fn find_for_server(&self, delivery: &mut Delivery) -> Result<Option<StoredDelivery>> {
        match self.find(delivery.id)? {
            Some(row) if row.delivery.server_id() != delivery.server_id() => {
                delivery.id = delivery.id.after_handover(delivery.server_id().unwrap_or_default());
                self.find(delivery.id)
            }
            found => Ok(found),
        }
    }

    /// How this delivery ended in the log that a restore has replaced.
    pub fn result_before_restore(&self, id: DeliveryId) -> Result<Option<State>> {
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

    /// The row as it is now, or `None` if the log has been replaced by one that lacks it.
    pub fn refresh(&self, row: &StoredDelivery) -> Result<Option<StoredDelivery>> {
        let state = || State::select_list("deliveries");
        let select = sql!("SELECT {} FROM deliveries WHERE seq = ? AND id = ?", state());
        let mut select = self.sql.prepare_cached(select)?;
        match select.query_row((row.seq, row.delivery.id), State::read).optional()? {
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

    /// In a cluster, these leave their backlog only once this transaction has been copied. Else the
    /// next leader could send them again under another id, or without the change that released them.
    pub fn copy_before_sending(&mut self, which: Held) {
        let after = match which {
            Held::NewDeliveries => self.cache.last_seq[Table::Deliveries as usize],
            Held::AllDeliveries => 0,
        };
        let held = &mut self.cache.held_after_seq;
        *held = Some(held.map_or(after, |held| held.min(after)));
    }

    /// Adds some of the newest ids to their index.
    pub fn write_ids(&mut self) -> Result<()> {
        self.cache.ids.sweep(self.sql)
    }

    /// Writes one missing summary. Returns false when there is none left to write.
    pub fn summarise(&mut self) -> Result<bool> {
        Ok(self.cache.summaries.write_next(self.sql, self.cache.last_seq)?)
    }

    pub fn insert(
        &mut self,
        delivery: &Delivery,
        protocol: Option<&str>,
        change: &Transition,
    ) -> Result<StoredDelivery> {
        let seq = self.next_seq(Table::Deliveries);
        let [event, event_id, username] = delivery.labels();
        let (sequence, stage) =
            delivery.sequence().map(|(sequence, stage)| (sequence, stage as u8)).unzip();
        let (origin, body) = columns::stored(&delivery.payload)?;
        let mark = change.state.is_in_backlog().then(|| self.silence_mark(delivery));
        insert_row!(self.sql, "deliveries" {
            seq: seq, id: delivery.id, endpoint: delivery.endpoint,
            server_id: delivery.server_id(), protocol: protocol,
            event: event, event_id: event_id, username: username, origin: origin, body: body,
            sequence: sequence, stage: stage, created_at: self.now, updated_at: self.now,
            ready_at: mark.map(|_| self.now), silence_mark: mark.unwrap_or(0)
        } and change.state => State)?;
        self.cache.ids.remember(self.sql, delivery.id, seq)?;
        self.count(&change.state, 1);
        self.log(
            StoredDelivery { seq, delivery: delivery.clone(), state: change.state },
            &change.entries,
        )
    }

    /// `row` must have been read in this transaction.
    pub fn update(&mut self, row: &StoredDelivery, change: &Transition) -> Result<StoredDelivery> {
        if change.state == row.state && change.entries.is_empty() {
            return Ok(row.clone());
        }
        let update = sql!(
            "UPDATE deliveries SET {} = ?, updated_at = ?, ready_at = ifnull(?, ready_at),
             silence_mark = ifnull(?, silence_mark) WHERE seq = ?",
            State::names().join(" = ?, ")
        );
        let is_same_run = row.state.progress.run == change.state.progress.run;
        let was_in_backlog = row.state.is_in_backlog() && is_same_run;
        let joins_backlog = change.state.is_in_backlog() && !was_in_backlog;
        let mark = joins_backlog.then(|| self.silence_mark(&row.delivery));
        let ready_at = mark.map(|_| self.now);
        let values = [&change.state.values(), params![self.now, ready_at, mark, row.seq]].concat();
        self.sql.prepare_cached(update)?.execute(&*values)?;
        self.count(&row.state, -1);
        self.count(&change.state, 1);
        self.log(StoredDelivery { state: change.state, ..row.clone() }, &change.entries)
    }

    /// `None` if neither the row nor the record of its server's names has it.
    pub fn protocol_of(&self, row: &StoredDelivery) -> Result<Option<String>> {
        let sql = sql!("SELECT {PROTOCOL_SQL} FROM deliveries d WHERE seq = ?");
        let mut select = self.sql.prepare_cached(sql)?;
        Ok(select.query_row([row.seq], |row| row.get(0))?)
    }

    pub fn set_protocol(&self, row: &StoredDelivery, protocol: &str) -> Result<()> {
        let sql = "UPDATE deliveries SET protocol = ?1 WHERE seq = ?2 AND protocol IS NOT ?1";
        self.sql.prepare_cached(sql)?.execute((protocol, row.seq))?;
        Ok(())
    }

    /// A new run may come with a corrected body.
    pub fn replace_payload(&mut self, row: &mut StoredDelivery, delivery: &Delivery) -> Result<()> {
        if row.delivery == *delivery {
            return Ok(());
        }
        let [name, id, username] = delivery.labels();
        let (origin, body) = columns::stored(&delivery.payload)?;
        let sql = "UPDATE deliveries SET event = ?, event_id = ?, username = ?, server_id = ?,
            origin = ?, body = ? WHERE seq = ?";
        self.sql.prepare_cached(sql)?.execute(params![
            name,
            id,
            username,
            delivery.server_id(),
            origin,
            body,
            row.seq
        ])?;
        row.delivery = delivery.clone();
        Ok(self.cache.summaries.forget(self.sql, row.seq)?)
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

    fn log(&mut self, row: StoredDelivery, entries: &[AttemptEntry]) -> Result<StoredDelivery> {
        for entry in entries {
            let seq = self.next_seq(Table::Attempts);
            insert_row!(self.sql, "attempts" {
                seq: seq, delivery: row.seq, at: self.now
            } and entry => AttemptEntry)?;
            self.cache.health.observe(self.sql, self.now, &row, seq, entry)?;
        }
        Ok(row)
    }

    fn next_seq(&mut self, table: Table) -> i64 {
        self.cache.last_seq[table as usize] += 1;
        self.cache.last_seq[table as usize]
    }

    pub fn count(&mut self, state: &State, change: i64) {
        let status = state.status;
        // `sending` rows are few, and are counted when asked. That saves a page write for each request.
        if status != Status::Sending && state.is_counted() {
            *self.cache.totals.entry(status.into()).or_default() += change;
        }
    }

    pub fn write_totals(&mut self) -> Result<()> {
        let sql = "INSERT INTO totals (name, count) VALUES (?, ?) ON CONFLICT DO UPDATE SET count = count + excluded.count";
        for change in self.cache.totals.drain().filter(|(_, change)| *change != 0) {
            self.sql.prepare_cached(sql)?.execute(change)?;
        }
        Ok(())
    }
}
