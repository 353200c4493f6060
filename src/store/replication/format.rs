//! The log as one copy in a cluster: which of its tables are copied, and how a standby rebuilds the rest.

use std::path::{Path, PathBuf};

use rusqlite::Connection;
use rusqlite::functions::FunctionFlags;

use crate::error::Problem;
use crate::replica::{self, Format, ReplicatedTable};
use crate::store::index::ids;
use crate::store::index::summary::{ROWS_PER_BLOCK, Summaries, Table};
use crate::store::schema::file;
use crate::store::write::generation::GENERATION;
use crate::store::{Error, Result};

const REPLICATED: &[ReplicatedTable] = &[
    ReplicatedTable::whole("deliveries"),
    ReplicatedTable::whole("attempts"),
    ReplicatedTable::whole("endpoints"),
    ReplicatedTable { name: "totals", local_row: Some("ids") },
    ReplicatedTable::whole("activity"),
    ReplicatedTable::whole("silences"),
    ReplicatedTable::whole("backlogs"),
    ReplicatedTable::whole("backlog_notices"),
    ReplicatedTable::whole("outages"),
    ReplicatedTable::whole("pauses_of_former_servers"),
    ReplicatedTable::whole("results_before_restore"),
    ReplicatedTable::whole("names_of_servers"),
    ReplicatedTable::whole("offers"),
    ReplicatedTable::whole("actions"),
    ReplicatedTable::whole("delivery_actions"),
];
pub const REBUILT_TABLES: [&str; 3] = ["ids", "summaries", "block_terms"];
/// So that a standby that has just been filled goes on following.
const MAX_SUMMARIES_AT_ONCE: usize = 32;
/// They are sorted in memory.
const IDS_PER_STATEMENT: i64 = 500_000;

/// For the daemon that holds the log's lock.
pub struct LogFormat(pub PathBuf);

impl Format for LogFormat {
    fn path(&self) -> PathBuf {
        self.0.clone()
    }

    fn connect(&self) -> std::result::Result<Connection, Problem> {
        let connect = || -> Result<_> {
            match file::open_to_read(&self.0) {
                Err(Error::Absent) => drop(file::open_to_write(&self.0)?),
                found => drop(found?),
            }
            let sql = file::connect(&self.0)?;
            sql.pragma_update(None, "journal_size_limit", file::MAX_WAL_BYTES as i64)?;
            sql.create_scalar_function("id_key", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
                call.get(0).map(ids::key)
            })?;
            Ok(sql)
        };
        connect().map_err(|error| error.problem("open", &self.0))
    }

    fn connect_to_read(&self) -> Option<Connection> {
        file::open_to_read(&self.0).ok()
    }

    fn upgrade(&self) -> std::result::Result<(), Problem> {
        let opened = file::open_to_write(&self.0);
        opened.map(drop).map_err(|error| error.problem("open", &self.0))
    }

    fn replicated_tables(&self) -> &'static [ReplicatedTable] {
        REPLICATED
    }

    fn content_query(&self) -> &'static str {
        "SELECT 1 FROM deliveries UNION ALL SELECT 1 FROM endpoints WHERE paused_by IS NOT NULL"
    }

    fn problem(&self, error: rusqlite::Error) -> Problem {
        Error::Sqlite(error).problem("use", &self.0)
    }

    fn clear_indexes(&self, sql: &Connection) -> rusqlite::Result<()> {
        let triggers: Vec<String> = sql
            .prepare("SELECT name FROM sqlite_temp_schema WHERE type = 'trigger'")?
            .query_map([], |row| row.get(0))?
            .collect::<rusqlite::Result<_>>()?;
        triggers.iter().try_for_each(|name| sql.execute_batch(&format!("DROP TRIGGER {name}")))?;
        REBUILT_TABLES
            .iter()
            .try_for_each(|table| sql.execute_batch(&format!("DELETE FROM {table}")))
    }

    fn watch_indexes(&self, sql: &Connection) -> rusqlite::Result<()> {
        sql.execute_batch(&include_str!("watch.sql").replace(":block", &ROWS_PER_BLOCK.to_string()))
    }

    fn update_indexes(&self, sql: &Connection) -> rusqlite::Result<()> {
        let last_seq = |table| {
            let select = format!("SELECT ifnull(max(seq), 0) FROM {table}");
            sql.prepare_cached(&select)?.query_row([], |row| row.get(0))
        };
        let last_seq = [last_seq(Table::Deliveries)?, last_seq(Table::Attempts)?];
        index_up_to(sql, last_seq[Table::Deliveries as usize])?;
        let mut summaries = Summaries::default();
        for _ in 0..MAX_SUMMARIES_AT_ONCE {
            if !summaries.write_next(sql, last_seq)? {
                break;
            }
        }
        sql.pragma(None, "incremental_vacuum", 2048, |_| Ok(()))
    }
}

/// False also if the log cannot be read.
pub fn is_in_cluster(path: &Path) -> bool {
    file::open_to_read(path).is_ok_and(|sql| replica::is_joined(&sql) == Ok(true))
}

pub fn refuse_partial(path: &Path) -> Result<()> {
    let is_partial = is_in_cluster(path) && replica::is_partial(&file::open_to_read(path)?)?;
    if is_partial { Err(Error::Partial) } else { Ok(()) }
}

/// The log then counts as a new one, so the cluster's copies become stale once it holds the prefix.
pub fn leave_cluster(path: &Path) -> Result<()> {
    if !is_in_cluster(path) {
        return Ok(());
    }
    refuse_partial(path)?;
    let mut sql = file::connect(path)?;
    let tx = sql.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
    replica::leave(&tx)?;
    tx.execute("DELETE FROM totals WHERE name GLOB ? || '*'", [GENERATION])?;
    Ok(tx.commit()?)
}

/// The mark goes back if rows were dropped.
fn index_up_to(sql: &Connection, last_seq: i64) -> rusqlite::Result<()> {
    let select = "SELECT ifnull((SELECT count FROM totals WHERE name = 'ids'), 0)";
    let mark: i64 = sql.prepare_cached(select)?.query_row([], |row| row.get(0))?;
    if mark == last_seq {
        return Ok(());
    }
    let insert = "INSERT OR IGNORE INTO ids
        SELECT id_key(id), seq FROM deliveries WHERE seq > ?1 AND seq <= ?1 + ?2 ORDER BY 1";
    for after in (mark..last_seq).step_by(IDS_PER_STATEMENT as usize) {
        sql.execute(insert, [after, IDS_PER_STATEMENT])?;
    }
    sql.execute("REPLACE INTO totals (name, count) VALUES ('ids', ?)", [last_seq]).map(drop)
}
