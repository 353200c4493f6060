//! One pass over the log's file.
//!
//! It writes only while it has SQLite's write lock and the WAL has nothing that the file lacks, so
//! that nobody else can write the file. It changes no byte that is in use, so a reader or a power
//! loss finds the same rows whichever of its writes have happened.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rusqlite::Connection;

use super::page::{PAGE_SIZE, PAGES_PER_GROUP, scrub_group};
use crate::store::Result;
use crate::store::schema::file;
use crate::store::write::wal_limit::try_to_empty;

const GROUP_SIZE: usize = PAGES_PER_GROUP * PAGE_SIZE;
/// Deliveries stand still meanwhile.
const MAX_LOCK_TIME: Duration = Duration::from_millis(100);
/// A writer that has waited long asks SQLite for the lock only every 100 ms.
const REST: Duration = Duration::from_millis(120);
const MAX_WAIT_FOR_READERS: Duration = Duration::from_secs(5);
const PAGES_FREED_AT_ONCE: i64 = 2048;

pub struct Scrubber {
    path: PathBuf,
    /// Never closed while it is the log: that would release this process's SQLite locks on it.
    file: Option<File>,
}

impl Drop for Scrubber {
    fn drop(&mut self) {
        std::mem::forget(self.file.take());
    }
}

impl Scrubber {
    pub fn new(log: &Path) -> Self {
        Self { path: log.to_owned(), file: None }
    }

    /// When this succeeds, what had been deleted before it began is in neither the file nor its WAL.
    pub fn scrub(&mut self) -> Result<()> {
        let inode = self.path.metadata()?.ino();
        let [sql, checkpointer] = [file::connect(&self.path)?, file::connect(&self.path)?];
        file::version(&sql)?;
        if !self.file.as_ref().is_some_and(|file| file.metadata().is_ok_and(|it| it.ino() == inode))
        {
            self.file = Some(File::options().read(true).write(true).open(&self.path)?);
        }
        let Some(file) = &self.file else { return Ok(()) };
        if file.metadata()?.ino() != inode {
            return Err(crate::store::Error::Replaced);
        }
        let pass = Pass { file, sql, checkpointer };
        pass.drop_free_pages()?;
        pass.empty_wal()?;
        // A commit may move a page to where the first look has found nothing, so there is a second.
        for _ in 0..2 {
            if !(pass.has_our_layout()? && pass.zero_unused_bytes()?) {
                break;
            }
            pass.empty_wal()?;
        }
        Ok(())
    }
}

struct Pass<'a> {
    file: &'a File,
    sql: Connection,
    /// A connection that is in a transaction cannot checkpoint.
    checkpointer: Connection,
}

impl Pass<'_> {
    /// False for a file that somebody has rebuilt with other settings. `secure_delete` is all that it gets.
    fn has_our_layout(&self) -> Result<bool> {
        let mut header = [0; 100];
        self.file.read_exact_at(&mut header, 0)?;
        let is_in_wal_mode = header[18..20] == [2, 2];
        let (reserved_bytes, has_pointer_maps) = (header[20], header[52..56] != [0; 4]);
        let page_size = usize::from(u16::from_be_bytes([header[16], header[17]]));
        Ok(page_size == PAGE_SIZE && is_in_wal_mode && reserved_bytes == 0 && has_pointer_maps)
    }

    /// Those that an older hookhop has freed were not zeroed.
    fn drop_free_pages(&self) -> Result<()> {
        let free: i64 = self.sql.pragma_query_value(None, "freelist_count", |row| row.get(0))?;
        for _ in (0..free).step_by(PAGES_FREED_AT_ONCE as usize) {
            self.sql.pragma(None, "incremental_vacuum", PAGES_FREED_AT_ONCE, |_| Ok(()))?;
            std::thread::sleep(REST);
        }
        Ok(())
    }

    fn empty_wal(&self) -> Result<()> {
        wait_for_readers(|| {
            // This does most of the work, and needs no lock.
            self.checkpoint()?;
            try_to_empty(&self.checkpointer)
        })
    }

    /// Returns whether the file now has all that the WAL has.
    fn checkpoint(&self) -> Result<bool> {
        let (is_busy, frames, copied): (bool, i64, i64) =
            self.checkpointer
                .query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.try_into())?;
        Ok(!is_busy && frames == copied)
    }

    /// Returns whether it has found any.
    fn zero_unused_bytes(&self) -> Result<bool> {
        let mut buffer = vec![0; GROUP_SIZE];
        let starts = (PAGE_SIZE..self.file.metadata()?.len() as usize).step_by(GROUP_SIZE);
        // A first look with no lock only tells where to look again.
        let mut stale = Vec::new();
        for start in starts {
            if !scrub_group(self.read(start, &mut buffer)?).is_empty() {
                stale.push(start);
            }
        }
        let has_found_any = !stale.is_empty();
        let mut stale = stale.into_iter().peekable();
        while stale.peek().is_some() {
            wait_for_readers(|| self.lock())?;
            let locked_at = Instant::now();
            while let Some(start) = stale.next_if(|_| locked_at.elapsed() < MAX_LOCK_TIME) {
                let group = self.read(start, &mut buffer)?;
                for offset in scrub_group(group).into_iter().map(|place| place * PAGE_SIZE) {
                    self.file
                        .write_all_at(&group[offset..][..PAGE_SIZE], (start + offset) as u64)?;
                }
            }
            self.unlock()?;
            // Else the next checkpoint would wait for these writes while deliveries wait for it.
            self.file.sync_data()?;
            std::thread::sleep(REST);
        }
        Ok(has_found_any)
    }

    /// Returns false, without the lock, if a reader keeps the file behind the WAL.
    fn lock(&self) -> Result<bool> {
        self.checkpoint()?;
        self.sql.execute_batch("BEGIN IMMEDIATE")?;
        let started = Instant::now();
        while started.elapsed() < MAX_LOCK_TIME {
            if self.checkpoint()? {
                return Ok(true);
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        self.sql.execute_batch("ROLLBACK")?;
        Ok(false)
    }

    /// A commit that writes makes every other connection drop the pages that it has cached.
    fn unlock(&self) -> Result<()> {
        self.sql.pragma_update(None, "user_version", file::version(&self.sql)? as i64)?;
        Ok(self.sql.execute_batch("COMMIT")?)
    }

    /// The file may end within the group, or before it.
    fn read<'b>(&self, start: usize, buffer: &'b mut [u8]) -> Result<&'b mut [u8]> {
        let mut length = 0;
        loop {
            match self.file.read_at(&mut buffer[length..], (start + length) as u64)? {
                0 => return Ok(&mut buffer[..length]),
                more => length += more,
            }
        }
    }
}

fn wait_for_readers(mut try_once: impl FnMut() -> Result<bool>) -> Result<()> {
    let started = Instant::now();
    while !try_once()? {
        if started.elapsed() > MAX_WAIT_FOR_READERS {
            return Err(io::Error::other("another program is in a long transaction on it").into());
        }
        std::thread::sleep(2 * REST);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    /// Rows of many sizes come, grow, shrink and go, as in a log that an older hookhop has written.
    fn churn(sql: &Connection, rng: &mut fastrand::Rng, rows: &mut BTreeMap<i64, String>) {
        for _ in 0..40 {
            sql.execute_batch("BEGIN IMMEDIATE").unwrap();
            for _ in 0..100 {
                let newest = rows.last_key_value().map_or(0, |(id, _)| *id);
                let id = if rng.bool() { newest + 1 } else { rng.i64(0..=newest) };
                if rng.u8(..8) == 0 {
                    rows.remove(&id);
                    sql.execute("DELETE FROM t WHERE id = ?", [id]).unwrap();
                } else {
                    let longest = if rng.u8(..20) == 0 { 9000 } else { 900 };
                    let text =
                        format!("<{:016x}>{}", rng.u64(..), "x".repeat(rng.usize(..longest)));
                    sql.execute("REPLACE INTO t VALUES (?, ?)", (id, &text)).unwrap();
                    rows.insert(id, text);
                }
            }
            sql.execute_batch("COMMIT").unwrap();
        }
    }

    #[test]
    fn passes_beside_a_writer_keep_every_row_and_leave_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log.db");
        let sql = file::open_to_write(&path).unwrap();
        sql.execute_batch(
            "CREATE TABLE t (id INTEGER PRIMARY KEY, text TEXT); PRAGMA wal_autocheckpoint = 50",
        )
        .unwrap();
        let mut rng = fastrand::Rng::with_seed(1);
        let mut rows = BTreeMap::new();
        let mut scrubber = Scrubber::new(&path);
        churn(&sql, &mut rng, &mut rows);
        for _ in 0..4 {
            std::thread::scope(|scope| {
                let pass = scope.spawn(|| scrubber.scrub().unwrap());
                while !pass.is_finished() && rows.len() < 20_000 {
                    churn(&sql, &mut rng, &mut rows);
                    std::thread::sleep(MAX_LOCK_TIME);
                }
            });
        }
        scrubber.scrub().unwrap();

        let verdict: String =
            sql.query_row("PRAGMA integrity_check", [], |row| row.get(0)).unwrap();
        assert_eq!(verdict, "ok");
        let mut select = sql.prepare("SELECT id, text FROM t").unwrap();
        let stored = select
            .query_map([], |row| <(i64, String)>::try_from(row))
            .unwrap()
            .map(|row| row.unwrap());
        assert!(stored.eq(rows.clone()));
        let is_name = |bytes: &&[u8]| {
            bytes[0] == b'<' && bytes[17] == b'>' && bytes[1..17].iter().all(u8::is_ascii_hexdigit)
        };
        assert_eq!(std::fs::read(&path).unwrap().windows(18).filter(is_name).count(), rows.len());
    }
}
