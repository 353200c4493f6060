//! Empties the WAL before it grows past its limit. It must also stay smaller than
//! the disk's free space, because emptying it can make the main file grow by as much.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::Connection;

use crate::store::Result;
use crate::store::schema::file::{BUSY_TIMEOUT, MAX_WAL_BYTES};

/// For the commit that follows.
const ROOM_FOR_COMMIT: u64 = 1 << 20;
/// Deliveries stand still for this long while a reader is waited for.
const MAX_WAIT_FOR_READER: Duration = Duration::from_millis(100);
const PAUSE_AFTER_LONG_READER: Duration = Duration::from_secs(1);

pub struct WalLimit {
    path: PathBuf,
    last_size: u64,
    reader_seen_at: Option<Instant>,
}

impl WalLimit {
    pub fn new(log: &Path) -> Self {
        Self { path: crate::files::beside(log, "-wal"), last_size: 0, reader_seen_at: None }
    }

    /// To be called before each transaction.
    pub fn enforce(&mut self, sql: &Connection) -> Result<()> {
        let size = self.path.metadata().map_or(0, |wal| wal.len());
        if size == self.last_size || size < ROOM_FOR_COMMIT {
            return Ok(());
        }
        let disk = rustix::fs::statvfs(&self.path).map_err(io::Error::from)?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let lacks_room = disk.f_blocks > 0 && size + ROOM_FOR_COMMIT > free;
        let may_try = self.reader_seen_at.is_none_or(|at| at.elapsed() > PAUSE_AFTER_LONG_READER);
        if !lacks_room && (size <= MAX_WAL_BYTES || !may_try) {
            self.last_size = size;
            return Ok(());
        }
        if !try_to_empty(sql)? {
            self.reader_seen_at = Some(Instant::now());
            if lacks_room {
                let words =
                    "the disk is nearly full, and a reader keeps the -wal file from being emptied";
                return Err(io::Error::new(io::ErrorKind::StorageFull, words).into());
            }
        }
        Ok(())
    }
}

/// Returns false if another connection is in the way.
pub fn try_to_empty(sql: &Connection) -> Result<bool> {
    sql.busy_timeout(MAX_WAIT_FOR_READER)?;
    let started = Instant::now();
    let checkpoint = || sql.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.try_into());
    let mut outcome: rusqlite::Result<(bool, i64, i64)> = checkpoint();
    // This is the answer while another checkpoint runs, and SQLite does not wait for that.
    while matches!(outcome, Ok((true, -1, _))) && started.elapsed() < BUSY_TIMEOUT {
        std::thread::sleep(Duration::from_millis(5));
        outcome = checkpoint();
    }
    sql.busy_timeout(BUSY_TIMEOUT)?;
    let (is_busy, ..) = outcome?;
    Ok(!is_busy)
}
