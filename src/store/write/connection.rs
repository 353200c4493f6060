//! The writing connection, and what it remembers between transactions.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rusqlite::Connection;

use super::cache::Cache;
use super::wal_limit::WalLimit;
use crate::store::schema::file;
use crate::store::{Result, Transaction};

pub struct WriteConnection {
    path: PathBuf,
    inode: u64,
    connection: Connection,
    pub cache: Cache,
    wal_limit: WalLimit,
}

impl WriteConnection {
    pub fn open(path: &Path) -> Result<Self> {
        let connection = file::open_to_write(path)?;
        Ok(Self {
            path: path.to_owned(),
            inode: path.metadata()?.ino(),
            cache: Cache::load(&connection)?,
            connection,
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
        let changes_before = self.connection.total_changes();
        Transaction::run(&self.connection, &mut self.cache, work)?;
        Ok(self.connection.total_changes() != changes_before)
    }
}
