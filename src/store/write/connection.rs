//! The writing connection, and what it remembers between transactions.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rusqlite::Connection;

use super::cache::Cache;
use super::wal_limit::WalLimit;
use crate::store::index::summary::Table;
use crate::store::schema::file;
use crate::store::{Result, Transaction};
use crate::time::UnixMillis;

pub struct WriteConnection {
    path: PathBuf,
    inode: u64,
    connection: Connection,
    data_version: Option<i64>,
    cache: Cache,
    wal_limit: WalLimit,
}

impl WriteConnection {
    pub fn open(path: &Path, locking: file::Locking) -> Result<Self> {
        let connection = file::open_to_write(path, locking)?;
        Ok(Self {
            path: path.to_owned(),
            inode: path.metadata()?.ino(),
            connection,
            data_version: None,
            cache: Cache::default(),
            wal_limit: WalLimit::new(path),
        })
    }

    /// Whether somebody has deleted or replaced the file under us.
    pub fn was_replaced(&self) -> bool {
        !self.path.metadata().is_ok_and(|file| file.ino() == self.inode)
    }

    /// Runs `work` in one transaction. Returns whether anything was written.
    pub fn transact(
        &mut self,
        work: impl FnOnce(&mut Transaction<'_>) -> Result<()>,
    ) -> Result<bool> {
        self.wal_limit.enforce(&self.connection)?;
        self.connection.prepare_cached("BEGIN IMMEDIATE")?.execute([])?;
        let changes_before = self.connection.total_changes();
        self.reload_cache()?;
        let mut tx =
            Transaction { sql: &self.connection, cache: &mut self.cache, now: UnixMillis::now() };
        work(&mut tx)?;
        tx.write_totals()?;
        tx.cache.health.write_if_due(tx.sql)?;
        self.connection.prepare_cached("COMMIT")?.execute([])?;
        Ok(self.connection.total_changes() != changes_before)
    }

    /// The seq after which the last commit's deliveries must be copied before they are sent.
    pub fn take_hold(&mut self) -> Option<i64> {
        self.cache.held_after_seq.take()
    }

    /// Commands such as `pause` and `test` write from other processes.
    fn reload_cache(&mut self) -> Result<()> {
        let version = Some(
            self.connection
                .prepare_cached("PRAGMA data_version")?
                .query_row([], |row| row.get(0))?,
        );
        if std::mem::replace(&mut self.data_version, version) == version {
            return Ok(());
        }
        file::version(&self.connection)?;
        for table in Table::BOTH {
            // Pruning may have emptied the table, and a seq is never used twice.
            let sql = format!(
                "SELECT max(ifnull((SELECT max(seq) FROM {table}), 0), ifnull((SELECT count FROM totals WHERE name = '{table}'), 0))"
            );
            self.cache.last_seq[table as usize] =
                self.connection.query_row(&sql, [], |row| row.get(0))?;
        }
        self.cache.reload(&self.connection)
    }
}
