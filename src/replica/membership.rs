//! Joining a cluster, leading it and leaving it, as one file sees that.

use rusqlite::{Connection, Result};

use super::table::Table;

pub(super) const VERSION: i64 = 1;
/// A copy that is further behind than this many changes gets every row again.
pub(super) const CHANGES_KEPT: i64 = 500_000;
pub const MAX_EPOCHS_COMPARED: i64 = 100;
pub const LOCAL_TABLES: [&str; 2] = ["cluster_state", "changed_rows"];

#[derive(Clone, Debug, Default)]
pub struct FileState {
    /// Whether an operator would miss it.
    pub has_content: bool,
    pub joined: Option<Joined>,
}

#[derive(Clone, Debug)]
pub struct Joined {
    pub history: String,
    pub position: i64,
    /// PostgreSQL has had at least this position.
    pub confirmed: i64,
    /// The file can list the rows that have changed since this position, or a later one.
    pub changes_kept_after: i64,
    /// False while it has only some of the changes after `position`.
    pub is_whole: bool,
    /// Its newest changes were made here, and not taken from PostgreSQL.
    pub has_led_last: bool,
    /// The newest first.
    pub epochs: Vec<EpochStart>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct EpochStart {
    pub id: String,
    pub first_position: i64,
}

pub fn is_joined(sql: &Connection) -> Result<bool> {
    sql.prepare_cached("SELECT 1 FROM sqlite_schema WHERE name = 'cluster_state'")?.exists([])
}

/// Whether it is halfway through taking in the cluster's rows.
pub fn is_partial(sql: &Connection) -> Result<bool> {
    Ok(is_joined(sql)?
        && sql.prepare("SELECT 1 FROM cluster_state WHERE NOT is_whole")?.exists([])?)
}

/// Makes it a plain file again. To be called in a transaction.
pub fn leave(sql: &Connection) -> Result<()> {
    drop_triggers(sql, "cluster_*")?;
    let mut tables = LOCAL_TABLES.into_iter().chain(["epochs"]);
    tables.try_for_each(|table| sql.execute_batch(&format!("DROP TABLE IF EXISTS {table}")))
}

pub(super) fn version(sql: &Connection) -> Result<i64> {
    if !is_joined(sql)? {
        return Ok(VERSION);
    }
    sql.query_row("SELECT version FROM cluster_state", [], |row| row.get(0))
}

/// Leaves out the epochs that begin past `theirs`, which that copy cannot share.
pub(super) fn read(sql: &Connection, theirs: i64) -> Result<Joined> {
    let mut select = sql.prepare_cached(
        "SELECT history, changes_kept_after, is_whole, position,
            max(position, is_whole * ifnull((SELECT max(position) FROM changed_rows), 0))
         FROM cluster_state",
    )?;
    let (history, kept_after, is_whole, followed_to, position): (_, i64, _, i64, i64) =
        select.query_row([], |row| row.try_into())?;
    let mut select = sql.prepare_cached(
        "SELECT id, first_position FROM epochs WHERE first_position <= ? ORDER BY 2 DESC LIMIT ?",
    )?;
    let epochs = select.query_map([position.min(theirs), MAX_EPOCHS_COMPARED], |row| {
        Ok(EpochStart { id: row.get(0)?, first_position: row.get(1)? })
    })?;
    Ok(Joined {
        history,
        position,
        confirmed: followed_to,
        changes_kept_after: kept_after.max(position - CHANGES_KEPT),
        is_whole,
        has_led_last: position > followed_to,
        epochs: epochs.collect::<Result<_>>()?,
    })
}

/// Does nothing to a file that has joined already.
pub(super) fn add_tables(sql: &Connection) -> Result<()> {
    if is_joined(sql)? {
        return Ok(());
    }
    sql.execute_batch(&include_str!("1.sql").replace(":changes_kept", &CHANGES_KEPT.to_string()))
}

/// Made anew each time, since a migration may have added tables.
pub(super) fn track(sql: &Connection, tables: &[Table]) -> Result<()> {
    drop_triggers(sql, "cluster_tracks_*")?;
    for table in tables {
        let name = table.name;
        let new_key = format!("UPDATE OF {}", super::table::names(table.key()));
        let events = [("INSERT", "new"), ("UPDATE", "new"), (&new_key, "old"), ("DELETE", "old")];
        for (number, (event, row)) in events.into_iter().enumerate() {
            let [key1, key2] = [0, 1].map(|place| match table.key().get(place) {
                Some(column) => format!("{row}.{}", column.name),
                None => "NULL".into(),
            });
            sql.execute_batch(&format!(
                "CREATE TRIGGER cluster_tracks_{name}_{number} AFTER {event} ON {name} WHEN {} BEGIN
                    INSERT INTO changed_rows (of_table, key1, key2) VALUES ('{name}', {key1}, {key2});
                END",
                table.is_copied(row)
            ))?;
        }
    }
    Ok(())
}

/// Holds for every connection but the replica's own, so no command can start a history of its own.
pub(super) fn refuse_changes(sql: &Connection) -> Result<()> {
    sql.execute_batch(
        "CREATE TRIGGER IF NOT EXISTS cluster_refuses_changes BEFORE INSERT ON changed_rows BEGIN
            SELECT RAISE(ABORT, 'it belongs to a cluster, and this machine is not the leader');
        END",
    )
}

pub(super) fn begin_epoch(sql: &Connection, history: &str, id: &str) -> Result<()> {
    let first = read(sql, 0)?.position + 1;
    sql.execute("UPDATE cluster_state SET history = ?", [history])?;
    sql.execute("INSERT INTO epochs VALUES (?, ?)", (first, id))?;
    sql.execute("INSERT INTO changed_rows VALUES (?1, 'epochs', ?1, NULL)", [first])?;
    drop_triggers(sql, "cluster_refuses_changes")
}

fn drop_triggers(sql: &Connection, pattern: &str) -> Result<()> {
    let names: Vec<String> = sql
        .prepare("SELECT name FROM sqlite_schema WHERE type = 'trigger' AND name GLOB ?")?
        .query_map([pattern], |row| row.get(0))?
        .collect::<Result<_>>()?;
    names.iter().try_for_each(|name| sql.execute_batch(&format!("DROP TRIGGER {name}")))
}
