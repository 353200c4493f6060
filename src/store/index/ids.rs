//! Finds a delivery by its id, without a random page write for each new one.
//!
//! Ids are hashes, so an SQL index would dirty another page for each insert. Instead new ids wait in
//! memory, and a sweep writes them to the `ids` table in order, many to a page. Nothing is lost
//! with that memory: every row up to a stored mark is in the table, and the rest are read again.

use std::collections::BTreeSet;

use rusqlite::{Connection, OptionalExtension};

use crate::delivery::DeliveryId;
use crate::store::schema::columns::select_rows;
use crate::store::{Result, StoredDelivery};

/// As many as the key has, so that the start of an id finds its row.
pub const SHORT_ID_DIGITS: usize = 12;
const MAX_UNWRITTEN_IDS: usize = 1 << 15;
const IDS_PER_BATCH: usize = 128;

/// An id's key, and its row's seq.
type IdEntry = (i64, i64);

#[derive(Default)]
pub struct IdIndex {
    unwritten: BTreeSet<IdEntry>,
    /// The newest row that has been seen.
    seen_to: i64,
    /// The next entry to write, and the mark that holds once the sweep has come to its end.
    sweep: Option<(IdEntry, i64)>,
}

/// The id's first 48 bits. Stored, so part of the format.
pub fn key(id: DeliveryId) -> i64 {
    let [a, b, c, d, e, f, ..] = id.bytes();
    i64::from_be_bytes([a, b, c, d, e, f, 0, 0]) >> 16
}

/// For a reader, who has to look through the rows past the mark.
pub fn seq_of(sql: &Connection, id: DeliveryId) -> Result<Option<i64>> {
    let query = "SELECT seq FROM ids CROSS JOIN deliveries USING (seq) WHERE key = ?1 AND id = ?2
        UNION ALL SELECT seq FROM deliveries
        WHERE seq > ifnull((SELECT count FROM totals WHERE name = 'ids'), 0) AND id = ?2";
    Ok(sql.prepare_cached(query)?.query_row((key(id), id), |row| row.get(0)).optional()?)
}

/// Quicker than [`seq_of`], and may miss the rows of the last seconds.
pub fn indexed_seq_of(sql: &Connection, id: DeliveryId) -> Result<Option<i64>> {
    let query = "SELECT seq FROM ids CROSS JOIN deliveries USING (seq) WHERE key = ? AND id = ?";
    Ok(sql.prepare_cached(query)?.query_row((key(id), id), |row| row.get(0)).optional()?)
}

/// As [`seq_of`], for the first 12 digits of an id or more. `None` also if they fit several.
pub fn seq_of_text(sql: &Connection, start: &str) -> Result<Option<i64>> {
    if let Ok(id) = start.parse() {
        return seq_of(sql, id);
    }
    let padded = format!("{start:0<24}").parse().ok().filter(|_| start.len() >= SHORT_ID_DIGITS);
    let Some(padded) = padded else { return Ok(None) };
    let query =
        "SELECT seq FROM ids CROSS JOIN deliveries USING (seq) WHERE key = ?1 AND id LIKE ?2 || '%'
        UNION SELECT seq FROM deliveries
        WHERE seq > ifnull((SELECT count FROM totals WHERE name = 'ids'), 0) AND id LIKE ?2 || '%'";
    let found: Vec<i64> = sql
        .prepare(query)?
        .query_map((key(padded), start), |row| row.get(0))?
        .collect::<rusqlite::Result<_>>()?;
    Ok(found.first().copied().filter(|_| found.len() == 1))
}

impl IdIndex {
    /// Takes in the rows that are past the stored mark.
    pub fn load_new_ids(&mut self, sql: &Connection) -> Result<()> {
        let mut newer = sql.prepare_cached(
            "SELECT id, seq FROM deliveries
             WHERE seq > ifnull((SELECT count FROM totals WHERE name = 'ids'), 0) ORDER BY seq",
        )?;
        // No message can name a row whose id is damaged.
        for row in newer.query_map([], |row| Ok(row.try_into().ok()))? {
            row?.into_iter().for_each(|(id, seq)| self.note(id, seq));
        }
        Ok(())
    }

    fn note(&mut self, id: DeliveryId, seq: i64) {
        self.unwritten.insert((key(id), seq));
        self.seen_to = seq;
    }

    pub fn find(&self, sql: &Connection, id: DeliveryId) -> Result<Option<StoredDelivery>> {
        let key = key(id);
        let unwritten = self.unwritten.range((key, 0)..(key + 1, 0));
        let mut written = sql.prepare_cached("SELECT seq FROM ids WHERE key = ?")?;
        let written = written.query_map([key], |row| row.get(0))?;
        for seq in unwritten.map(|(_, seq)| Ok(*seq)).chain(written) {
            let mut row = sql.prepare_cached(select_rows!("WHERE seq = ? AND id = ?"))?;
            if let Some(row) = row.query_row((seq?, id), StoredDelivery::read).optional()? {
                return Ok(Some(row));
            }
        }
        Ok(None)
    }

    pub fn remember(&mut self, sql: &Connection, id: DeliveryId, seq: i64) -> Result<()> {
        self.note(id, seq);
        if self.unwritten.len() > MAX_UNWRITTEN_IDS { self.sweep(sql) } else { Ok(()) }
    }

    pub fn forget(&mut self, sql: &Connection, id: DeliveryId, seq: i64) -> Result<()> {
        let entry = (key(id), seq);
        self.unwritten.remove(&entry);
        sql.prepare_cached("DELETE FROM ids WHERE key = ? AND seq = ?")?.execute(entry)?;
        Ok(())
    }

    /// Writes the next batch of ids to the table.
    pub fn sweep(&mut self, sql: &Connection) -> Result<()> {
        if self.unwritten.is_empty() && self.sweep.is_none() {
            return Ok(());
        }
        let newest = self.seen_to;
        let (from, mark) = self.sweep.unwrap_or(((i64::MIN, 0), newest));
        let mut insert =
            sql.prepare_cached("INSERT OR IGNORE INTO ids (key, seq) VALUES (?, ?)")?;
        for entry in
            self.unwritten.extract_if(from.., |_| true).take(IDS_PER_BATCH).collect::<Vec<_>>()
        {
            insert.execute(entry)?;
        }
        self.sweep = self.unwritten.range(from..).next().map(|next| (*next, mark));
        if self.sweep.is_none() {
            let save_mark = "INSERT INTO totals (name, count) VALUES ('ids', ?1) ON CONFLICT DO UPDATE SET count = max(count, ?1)";
            sql.prepare_cached(save_mark)?.execute([mark])?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Transaction;
    use crate::store::write::connection::WriteConnection;

    fn add_row(tx: &mut Transaction<'_>, id: DeliveryId) -> Result<i64> {
        let seq = tx.next_seq(crate::store::index::summary::Table::Deliveries);
        let insert =
            "INSERT INTO deliveries (seq, id, body, status, run, attempts, copy, confirmed,
            interruptions, duplicates, one_shot, created_at, updated_at)
            VALUES (?, ?, ?, 'pending', 1, 0, 0, 0, 0, 0, 0, 0, 0)";
        let body = serde_json::to_vec(&crate::event::tests::event(crate::event::tests::VOTE));
        tx.sql.execute(insert, (seq, id, body.unwrap()))?;
        tx.cache.ids.remember(tx.sql, id, seq).map(|()| seq)
    }

    #[test]
    fn every_row_is_found_wherever_a_sweep_was_cut_off() {
        let folder = tempfile::tempdir().unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let open = || WriteConnection::open(&folder.path().join("log.db")).unwrap();
        let mut writer = open();
        let mut known = Vec::<DeliveryId>::new();
        for _ in 0..60 {
            if rng.u8(..4) == 0 {
                writer = open();
            }
            let work = |tx: &mut Transaction<'_>| {
                for id in &known {
                    assert_eq!(tx.find(*id)?.map(|row| row.delivery.id), Some(*id));
                }
                for _ in 0..rng.usize(..60) {
                    // So few keys that different ids share one.
                    let text = format!("{:02x}0000000000{:012x}", rng.u8(..), rng.u64(..1 << 48));
                    let id = text.parse().unwrap();
                    assert!(tx.find(id)?.is_none());
                    let seq = add_row(tx, id)?;
                    assert_eq!(seq_of(tx.sql, id)?, Some(seq));
                    known.push(id);
                }
                assert!(known.iter().step_by(7).all(|id| seq_of(tx.sql, *id).unwrap().is_some()));
                if rng.bool() { tx.write_ids() } else { Ok(()) }
            };
            writer.transact(work).unwrap();
        }
        let settle = |tx: &mut Transaction<'_>| {
            (0..40).try_for_each(|_| tx.write_ids())?;
            let sql = "SELECT count(*), (SELECT count FROM totals WHERE name = 'ids') FROM ids";
            let written: (u32, u32) = tx.sql.query_row(sql, [], |row| row.try_into())?;
            assert_eq!(written, (known.len() as u32, known.len() as u32));
            Ok(())
        };
        drop(writer);
        open().transact(settle).unwrap();
    }
}
