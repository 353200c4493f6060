//! The cluster's own connection to one of the two files.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;

use rusqlite::Connection;
use rusqlite::config::DbConfig;

use super::membership::{self, FileState};
use super::table::{EPOCHS, ReplicatedTable, Table};
use crate::error::Problem;
use crate::files::{PartialCopy, beside};

/// What differs between the log and the registry.
pub trait Format: Send {
    fn path(&self) -> PathBuf;
    /// Creates an empty file if there is none. Refuses one that is not ours, or is newer.
    fn connect(&self) -> Result<Connection, Problem>;
    /// `None` if there is no file that can be read.
    fn connect_to_read(&self) -> Option<Connection>;
    /// Brings the file up to the newest format.
    fn upgrade(&self) -> Result<(), Problem>;
    /// In the order in which a standby takes their rows.
    fn replicated_tables(&self) -> &'static [ReplicatedTable];
    /// A query that finds a row unless the file is as good as new.
    fn content_query(&self) -> &'static str;
    fn problem(&self, error: rusqlite::Error) -> Problem;

    /// Empties the tables that are rebuilt from the copied ones.
    fn clear_indexes(&self, _: &Connection) -> rusqlite::Result<()> {
        Ok(())
    }

    /// Keeps those tables right while rows are changed through this connection.
    fn watch_indexes(&self, _: &Connection) -> rusqlite::Result<()> {
        Ok(())
    }

    /// Adds to them what the file's newest rows need. The file is whole.
    fn update_indexes(&self, _: &Connection) -> rusqlite::Result<()> {
        Ok(())
    }
}

pub struct Replica {
    pub(super) format: Box<dyn Format>,
    pub(super) sql: Connection,
    inode: Option<u64>,
    is_upgraded: bool,
    /// Empty until the file has joined.
    pub(super) tables: Arc<[Table]>,
}

impl Replica {
    /// Changes nothing in a file that has joined no cluster.
    pub fn open(format: Box<dyn Format>) -> Result<Self, Problem> {
        let sql = format.connect()?;
        let inode = inode_of(&*format);
        let this = Self { format, sql, inode, is_upgraded: false, tables: Arc::default() };
        let version = this.explained(|sql| {
            // The tracking triggers are for the other connections. Temporary ones still fire.
            sql.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
            sql.set_prepared_statement_cache_capacity(96);
            sql.execute_batch("PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 4000;")?;
            membership::version(sql)
        })?;
        if version > membership::VERSION {
            let what = format!("{} has been in a newer hookhop's cluster", this.path().display());
            return Err(Problem::new(what, "upgrade hookhop; the file was left as it is"));
        }
        // A leader that was killed has left it open to changes.
        if this.explained(membership::is_joined)? {
            this.explained(membership::refuse_changes)?;
        }
        Ok(this)
    }

    pub fn path(&self) -> PathBuf {
        self.format.path()
    }

    pub fn tables(&self) -> Arc<[Table]> {
        self.tables.clone()
    }

    /// Whether somebody has deleted, emptied or replaced the file under us.
    pub fn was_replaced(&self) -> bool {
        inode_of(&*self.format) != self.inode
    }

    /// For a comparison with a copy at the position `theirs`.
    pub fn state(&self, theirs: i64) -> Result<FileState, Problem> {
        let mut state = self.explained(|sql| read_state(&*self.format, sql, theirs))?;
        if let Some(joined) = state.joined.as_mut().filter(|joined| joined.has_led_last) {
            joined.confirmed = joined.confirmed.max(self.confirmed_as_leader().unwrap_or(0));
        }
        Ok(state)
    }

    /// Fails unless a commit reaches the disk.
    pub fn try_write(&mut self) -> Result<(), Problem> {
        self.upgrade()?;
        self.explained(|sql| {
            let version: i64 = sql.pragma_query_value(None, "user_version", |row| row.get(0))?;
            sql.pragma_update(None, "synchronous", "FULL")?;
            let written = sql.pragma_update(None, "user_version", version);
            sql.pragma_update(None, "synchronous", "NORMAL").and(written)
        })
    }

    /// To be called before rows are read or written. From now on, other connections can change nothing.
    pub fn join(&mut self) -> Result<(), Problem> {
        if !self.tables.is_empty() {
            return Ok(());
        }
        self.upgrade()?;
        self.tables = self.transact(|sql| {
            membership::add_tables(sql)?;
            let copied = self.format.replicated_tables().iter().chain([&EPOCHS]);
            let tables: Arc<[_]> =
                copied.map(|it| Table::describe(sql, it)).collect::<rusqlite::Result<_>>()?;
            membership::track(sql, &tables)?;
            membership::refuse_changes(sql)?;
            self.format.watch_indexes(sql)?;
            Ok(tables)
        })?;
        Ok(())
    }

    /// Lets other connections change the file, as a new part of `history`.
    pub fn begin_epoch(&mut self, history: &str, id: &str) -> Result<(), Problem> {
        self.join()?;
        if !self.explained(|sql| membership::read(sql, 0))?.has_led_last {
            self.note_confirmed(0);
        }
        self.transact(|sql| membership::begin_epoch(sql, history, id))
    }

    pub fn end_epoch(&self) -> Result<(), Problem> {
        self.transact(membership::refuse_changes)
    }

    /// In a file of its own, so that a round need not wait for SQLite's write lock.
    /// It only decides whether a copy is kept before changes are dropped, so it needs no fsync.
    pub fn note_confirmed(&self, position: i64) {
        let file =
            File::options().write(true).create(true).truncate(false).open(self.confirmed_path());
        let _ = file.and_then(|file| file.write_all_at(&position.to_be_bytes(), 0));
    }

    fn confirmed_as_leader(&self) -> Option<i64> {
        let mut bytes = [0; 8];
        File::open(self.confirmed_path()).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        Some(i64::from_be_bytes(bytes))
    }

    fn confirmed_path(&self) -> PathBuf {
        beside(&self.path(), "-confirmed")
    }

    pub fn update_indexes(&self) -> Result<(), Problem> {
        self.transact(|sql| self.format.update_indexes(sql))
    }

    /// Writes a plain copy beside the file, once for each `label`, and returns its path.
    pub fn keep_copy(&self, label: &str) -> Result<PathBuf, Problem> {
        let target = beside(&self.path(), &format!(".before-rejoin-{label}"));
        if target.exists() {
            return Ok(target);
        }
        let cannot_write = |error| {
            Problem::new(format!("cannot write {}: {error}", target.display()), "free some space")
        };
        let mode = self.path().metadata().map_err(cannot_write)?.mode();
        let copy = PartialCopy::new(&target, mode).map_err(cannot_write)?;
        self.explained(|sql| {
            sql.execute("VACUUM INTO ?", [copy.path.to_string_lossy()])?;
            let copied = Connection::open(&copy.path)?;
            copied.pragma_update(None, "temp_store", "MEMORY")?;
            membership::leave(&copied)
        })?;
        copy.finish().map_err(cannot_write)?;
        Ok(target)
    }

    fn upgrade(&mut self) -> Result<(), Problem> {
        if !self.is_upgraded {
            self.format.upgrade()?;
        }
        self.is_upgraded = true;
        Ok(())
    }

    pub(super) fn transact<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Problem> {
        self.explained(|sql| {
            end_transaction(sql)?;
            sql.execute_batch("BEGIN IMMEDIATE")?;
            let result = work(sql).and_then(|result| sql.execute_batch("COMMIT").map(|()| result));
            end_transaction(sql).and(result)
        })
    }

    pub(super) fn explained<T>(
        &self,
        work: impl FnOnce(&Connection) -> rusqlite::Result<T>,
    ) -> Result<T, Problem> {
        work(&self.sql).map_err(|error| self.format.problem(error))
    }
}

/// As [`Replica::state`], for a command, which must not write. A file that cannot be read counts as empty.
pub fn peek(format: &dyn Format, theirs: i64) -> FileState {
    let state = format.connect_to_read().and_then(|sql| read_state(format, &sql, theirs).ok());
    state.unwrap_or_default()
}

fn read_state(format: &dyn Format, sql: &Connection, theirs: i64) -> rusqlite::Result<FileState> {
    let has_content = sql.prepare_cached(format.content_query())?.exists([])?;
    let joined = membership::is_joined(sql)?.then(|| membership::read(sql, theirs)).transpose()?;
    Ok(FileState { has_content, joined })
}

/// Rolls back what a failure has left open.
pub(super) fn end_transaction(sql: &Connection) -> rusqlite::Result<()> {
    if sql.is_autocommit() { Ok(()) } else { sql.execute_batch("ROLLBACK") }
}

fn inode_of(format: &dyn Format) -> Option<u64> {
    format.path().metadata().ok().filter(|file| file.len() > 0).map(|file| file.ino())
}
