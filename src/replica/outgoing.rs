//! Reads what has changed in a leader's file, in parts of a bounded size and from one snapshot.

use std::collections::HashSet;

use rusqlite::{Connection, OptionalExtension, Result};

use super::file::{Replica, end_transaction};
use super::membership;
use super::table::{RowChange, Table, Value, names, placeholders};
use crate::error::Problem;

const MAX_ENTRIES_PER_PART: usize = 8192;
const MAX_BYTES_PER_PART: usize = 2 << 20;

pub struct Cursor {
    /// The snapshot's position.
    pub position: i64,
    /// Whether it reads every row, which then take the place of all that the other copy has.
    pub reads_everything: bool,
    next: Next,
}

enum Next {
    ChangesAfter(i64),
    Rows { table: usize, after_key: Option<Vec<Value>> },
    Nothing,
}

impl Cursor {
    pub fn is_done(&self) -> bool {
        matches!(self.next, Next::Nothing)
    }
}

impl Replica {
    /// For a copy that is at the position `theirs`, or that has nothing.
    pub fn begin_reading(&self, theirs: Option<i64>) -> std::result::Result<Cursor, Problem> {
        self.explained(|sql| {
            end_transaction(sql)?;
            sql.execute_batch("BEGIN")?;
            let ours = membership::read(sql, 0)?;
            let listed = theirs.filter(|it| (ours.changes_kept_after..=ours.position).contains(it));
            let next = listed.map_or(Next::Rows { table: 0, after_key: None }, Next::ChangesAfter);
            Ok(Cursor { position: ours.position, reads_everything: listed.is_none(), next })
        })
    }

    /// No row comes twice in one part. The snapshot ends with the last.
    pub fn read_part(&self, cursor: &mut Cursor) -> std::result::Result<Vec<RowChange>, Problem> {
        self.explained(|sql| {
            let part = match std::mem::replace(&mut cursor.next, Next::Nothing) {
                Next::ChangesAfter(position) => self.changed_rows(position, cursor)?,
                Next::Rows { table, after_key } => self.all_rows(table, after_key, cursor)?,
                Next::Nothing => Vec::new(),
            };
            if cursor.is_done() {
                end_transaction(sql)?;
            }
            Ok(part)
        })
    }

    /// An open snapshot would keep the WAL from being emptied.
    pub fn stop_reading(&self) {
        let _ = end_transaction(&self.sql);
    }

    /// The next rows that have changed, each once and as if deleted, by the order of their last change.
    pub fn changed_keys(&self, after: i64) -> std::result::Result<Vec<RowChange>, Problem> {
        self.explained(|sql| changed_keys(sql, &self.tables, after))
    }

    fn changed_rows(&self, after: i64, cursor: &mut Cursor) -> Result<Vec<RowChange>> {
        let mut selects: Vec<_> = self.tables.iter().map(|_| None).collect();
        let mut part = Vec::new();
        let mut bytes = 0;
        for mut change in changed_keys(&self.sql, &self.tables, after)? {
            let table = &self.tables[change.table];
            let select = match &mut selects[change.table] {
                Some(select) => select,
                unprepared => {
                    let sql = format!("{} WHERE {}", select_from(table), table.has_key());
                    unprepared.insert(self.sql.prepare_cached(&sql)?)
                }
            };
            let row = select.query_row(table.params(&change.values), |row| table.read(row));
            if let Some(values) = row.optional()? {
                change = RowChange { values, is_deleted: false, ..change };
            }
            bytes += change.size();
            part.push(change);
            if bytes > MAX_BYTES_PER_PART {
                break;
            }
        }
        if let Some(last) = part.last().filter(|last| last.position < cursor.position) {
            cursor.next = Next::ChangesAfter(last.position);
        }
        Ok(part)
    }

    fn all_rows(
        &self,
        place: usize,
        after_key: Option<Vec<Value>>,
        cursor: &mut Cursor,
    ) -> Result<Vec<RowChange>> {
        let Some(table) = self.tables.get(place) else { return Ok(Vec::new()) };
        let key = names(table.key());
        let mut condition = table.is_copied(table.name);
        if after_key.is_some() {
            condition += &format!(" AND ({key}) > ({})", placeholders(table.key()));
        }
        let sql = format!("{} WHERE {condition} ORDER BY {key}", select_from(table));
        let mut select = self.sql.prepare_cached(&sql)?;
        let after_key = after_key.unwrap_or_default();
        let mut part = Vec::new();
        let mut bytes = 0;
        cursor.next = Next::Rows { table: place + 1, after_key: None };
        for values in select.query_map(table.params(&after_key), |row| table.read(row))? {
            let row = RowChange {
                table: place,
                position: cursor.position,
                values: values?,
                is_deleted: false,
            };
            bytes += row.size();
            if bytes > MAX_BYTES_PER_PART {
                let after_key = Some(row.values[..table.key_length].to_vec());
                cursor.next = Next::Rows { table: place, after_key };
                part.push(row);
                break;
            }
            part.push(row);
        }
        Ok(part)
    }
}

fn select_from(table: &Table) -> String {
    format!("SELECT {} FROM {}", names(&table.columns), table.name)
}

fn changed_keys(sql: &Connection, tables: &[Table], after: i64) -> Result<Vec<RowChange>> {
    let mut select = sql.prepare_cached(
        "SELECT key1, key2, of_table, position FROM changed_rows WHERE position > ? ORDER BY position",
    )?;
    let entries = select.query_map([after], |row| {
        let name = row.get_ref(2)?.as_str()?;
        let table = tables.iter().position(|table| table.name == name);
        let table = table.ok_or(rusqlite::Error::InvalidQuery)?;
        let key = (0..tables[table].key_length).map(|place| Value::read(row, place));
        let values = key.collect::<Result<_>>()?;
        Ok(RowChange { table, position: row.get(3)?, values, is_deleted: true })
    })?;
    let entries: Vec<_> = entries.take(MAX_ENTRIES_PER_PART).collect::<Result<_>>()?;
    let mut seen = HashSet::with_capacity(entries.len());
    let mut is_last: Vec<_> =
        entries.iter().rev().map(|entry| seen.insert((entry.table, &entry.values))).collect();
    Ok(entries.into_iter().filter(|_| is_last.pop() == Some(true)).collect())
}
