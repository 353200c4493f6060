//! Writes the cluster's rows into a standby's file. A long run of them takes many transactions,
//! between which the file says that it is not whole. Doing it all again is safe.

use rusqlite::{Connection, Result};

use super::file::Replica;
use super::membership::CHANGES_KEPT;
use super::table::{RowChange, Table, Value, names, placeholders};
use crate::error::Problem;

pub enum FileEdit {
    /// Empties the file, to be filled from this history.
    BeginFill {
        history: String,
    },
    /// The file equals the cluster's up to this position.
    BeginAfter(i64),
    /// Rows that take no place in the list of changes: those of a fill, and those that are put back.
    Rows(Vec<RowChange>),
    /// All that had changed after this position has been put back.
    ForgetChangesAfter(i64),
    Changes(Vec<RowChange>),
    Finish {
        position: i64,
    },
}

impl Replica {
    /// In one transaction.
    pub fn apply(&self, edits: &[FileEdit]) -> std::result::Result<(), Problem> {
        self.transact(|sql| edits.iter().try_for_each(|edit| self.apply_edit(sql, edit)))
    }

    fn apply_edit(&self, sql: &Connection, edit: &FileEdit) -> Result<()> {
        match edit {
            FileEdit::BeginFill { history } => {
                self.format.clear_indexes(sql)?;
                for name in self.tables.iter().map(|table| table.name).chain(["changed_rows"]) {
                    sql.execute(&format!("DELETE FROM {name}"), [])?;
                }
                let update = "UPDATE cluster_state SET history = ?, position = 0, is_whole = 0";
                sql.execute(update, [history])?;
            }
            FileEdit::BeginAfter(position) => {
                let update = "UPDATE cluster_state SET position = ?1, is_whole = 0";
                sql.prepare_cached(update)?.execute([position])?;
            }
            FileEdit::Rows(rows) => self.write_rows(sql, rows)?,
            FileEdit::ForgetChangesAfter(position) => {
                sql.execute("DELETE FROM changed_rows WHERE position > ?", [position])?;
                // Until the end, some rows differ from that position and are not listed.
                sql.execute("UPDATE cluster_state SET changes_kept_after = ?", [i64::MAX])?;
            }
            FileEdit::Changes(changes) => {
                self.write_rows(sql, changes)?;
                self.list_changes(sql, changes)?;
            }
            FileEdit::Finish { position } => self.finish(sql, *position)?,
        }
        Ok(())
    }

    fn finish(&self, sql: &Connection, position: i64) -> Result<()> {
        let was_filled =
            sql.prepare_cached("SELECT 1 FROM cluster_state WHERE position = 0")?.exists([])?;
        if was_filled {
            sql.execute("UPDATE cluster_state SET changes_kept_after = ?", [position])?;
            self.format.update_indexes(sql)?;
            self.format.watch_indexes(sql)?;
        }
        // After a rewind, the list is good only from where that went back to.
        let update = "UPDATE cluster_state SET position = ?1, is_whole = 1,
            changes_kept_after = iif(changes_kept_after > ?1, position, changes_kept_after)";
        sql.prepare_cached(update)?.execute([position])?;
        let forget = "DELETE FROM changed_rows WHERE position <= ?";
        sql.prepare_cached(forget)?.execute([position - CHANGES_KEPT]).map(drop)
    }

    fn write_rows(&self, sql: &Connection, rows: &[RowChange]) -> Result<()> {
        for alike in rows.chunk_by(|a, b| (a.table, a.is_deleted) == (b.table, b.is_deleted)) {
            let table = &self.tables[alike[0].table];
            let statement = if alike[0].is_deleted { delete(table) } else { upsert(table) };
            let mut statement = sql.prepare_cached(&statement)?;
            alike
                .iter()
                .try_for_each(|row| statement.execute(table.params(&row.values)).map(drop))?;
        }
        Ok(())
    }

    /// With these, a standby that comes to lead can copy again what PostgreSQL has lost.
    fn list_changes(&self, sql: &Connection, changes: &[RowChange]) -> Result<()> {
        for alike in changes.chunk_by(|a, b| a.table == b.table) {
            let table = &self.tables[alike[0].table];
            let second_key = if table.key_length == 2 { "?" } else { "NULL" };
            let mut insert = sql.prepare_cached(&format!(
                "REPLACE INTO changed_rows (key1, key2, of_table, position) VALUES (?, {second_key}, '{}', ?)",
                table.name
            ))?;
            for change in alike {
                let key = &change.values[..table.key_length];
                insert
                    .execute(table.params(&[key, &[Value::Integer(change.position)]].concat()))?;
            }
        }
        Ok(())
    }
}

fn delete(table: &Table) -> String {
    format!("DELETE FROM {} WHERE {}", table.name, table.has_key())
}

fn upsert(table: &Table) -> String {
    let Table { name, columns, key_length, .. } = table;
    let insert = format!("INTO {name} ({}) VALUES ({})", names(columns), placeholders(columns));
    let rest = &columns[*key_length..];
    if rest.is_empty() {
        return format!("REPLACE {insert}");
    }
    let set: Vec<_> = rest.iter().map(|it| format!("{0} = excluded.{0}", it.name)).collect();
    format!("INSERT {insert} ON CONFLICT DO UPDATE SET {}", set.join(", "))
}
