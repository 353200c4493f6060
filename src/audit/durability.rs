//! Gets commits onto the disk, beside the writer and not in its way.
//!
//! In WAL mode, `synchronous = FULL` differs from `NORMAL` by one fsync of the WAL after each
//! commit. We make that fsync here, for many commits at once: acks wait for it, requests do not.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::{Result, file};
use crate::fault::{Backoff, Fault};

/// The least time between two fsyncs. It delays acks only.
const SYNC_SPACING: Duration = Duration::from_millis(20);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);
/// Past this many pages, the writer is held for a moment so that the WAL can start over.
const LONG_WAL: i64 = 8192;

pub struct Durability {
    path: PathBuf,
    /// Starts at 1, because an earlier process may have left commits that were never synced.
    committed: AtomicU64,
    synced: watch::Sender<u64>,
    sync_wanted: Notify,
    checkpoint_wanted: Notify,
    sync_failed: AtomicBool,
    writers_turn: Mutex<()>,
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(done) => done,
        // Cancelled, by the runtime's end: a panic ends the process before it gets here.
        Err(_) => std::future::pending().await,
    }
}

impl Durability {
    pub fn start(path: &Path, fault: Fault) -> Arc<Self> {
        let this = Arc::new(Self {
            path: path.to_owned(),
            committed: AtomicU64::new(1),
            synced: watch::Sender::new(0),
            sync_wanted: Notify::new(),
            checkpoint_wanted: Notify::new(),
            sync_failed: AtomicBool::new(false),
            writers_turn: Mutex::new(()),
        });
        tokio::spawn(this.clone().sync_forever(fault));
        tokio::spawn(this.clone().checkpoint_forever());
        this
    }

    pub fn in_turn<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = self.writers_turn.lock().unwrap_or_else(PoisonError::into_inner);
        work()
    }

    pub fn committed(&self, wrote: bool) {
        if wrote {
            self.committed.fetch_add(1, Relaxed);
            self.checkpoint_wanted.notify_one();
        }
    }

    pub fn is_sound(&self) -> bool {
        !self.sync_failed.load(Relaxed)
    }

    pub async fn sync(&self) {
        let target = self.committed.load(Relaxed);
        if *self.synced.borrow() < target {
            self.sync_wanted.notify_one();
            let _ = self.synced.subscribe().wait_for(|synced| *synced >= target).await;
        }
    }

    /// Best effort: a reader or a full disk may prevent it, and no data depends on it.
    pub async fn empty_wal(self: &Arc<Self>) {
        let this = self.clone();
        let _ = blocking(move || this.truncate()).await;
    }

    async fn sync_forever(self: Arc<Self>, fault: Fault) {
        loop {
            self.sync_wanted.notified().await;
            let (target, started, mut backoff) =
                (self.committed.load(Relaxed), Instant::now(), Backoff::default());
            loop {
                let this = self.clone();
                let result = blocking(move || this.fsync()).await;
                self.sync_failed.store(result.is_err(), Relaxed);
                let Err(error) = result else { break };
                fault.raise(error.problem("sync", &self.path));
                backoff.wait().await;
            }
            self.synced.send_replace(target);
            sleep_until(started + SYNC_SPACING).await;
        }
    }

    fn fsync(&self) -> Result<()> {
        if self.is_sound() {
            // SQLite takes no lock on the WAL, so closing this descriptor releases none.
            return Ok(File::open(file::beside(&self.path, "-wal"))?.sync_data()?);
        }
        // After a failed fsync the kernel may call the pages clean, so they are written anew.
        self.truncate()
    }

    fn truncate(&self) -> Result<()> {
        let connection = file::connect(&self.path)?;
        file::version(&connection)?;
        let busy: bool = self.in_turn(|| {
            connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))
        })?;
        if busy {
            Err(std::io::Error::other("another program is in a long transaction on it").into())
        } else {
            Ok(())
        }
    }

    async fn checkpoint_forever(self: Arc<Self>) {
        loop {
            self.checkpoint_wanted.notified().await;
            sleep(CHECKPOINT_EVERY).await;
            let this = self.clone();
            // Whatever stops a checkpoint soon stops a commit, and is reported then.
            if let Err(error) = blocking(move || this.checkpoint()).await {
                tracing::debug!("{}", error.problem("checkpoint", &self.path));
            }
        }
    }

    fn checkpoint(&self) -> Result<()> {
        let connection = file::connect(&self.path)?;
        let pass = || {
            connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get::<_, i64>(1))
        };
        if pass()? > LONG_WAL {
            // The WAL starts over only when all of it is copied. Catch up first, to hold the writer briefly.
            pass()?;
            self.in_turn(pass)?;
        }
        Ok(())
    }
}
