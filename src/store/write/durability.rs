//! Gets commits onto the disk, beside the writer and not in its way.
//!
//! In WAL mode, `synchronous = FULL` differs from `NORMAL` by one fsync of the WAL after each
//! commit. We make that fsync here, for many commits at once: acks wait for it, and so
//! do requests that must never be made twice.

use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

use super::wal_limit;
use crate::fault::{Backoff, Fault};
use crate::mutex::locked;
use crate::store::schema::file;
use crate::store::{Error, Result};

/// The least time between two fsyncs. It delays acks only.
const SYNC_SPACING: Duration = Duration::from_millis(20);
/// The same while a request waits. A crash in that wait leaves its vote in doubt, though it never left.
const HURRIED_SYNC_SPACING: Duration = Duration::from_millis(4);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(1);
const IDLE_AFTER: Duration = Duration::from_secs(3);
const MAX_IDLE_WAL_BYTES: u64 = 4 << 20;
/// Past this many pages, the writer is held for a moment so that the WAL can start over.
const MAX_WAL_PAGES: i64 = 8192;

/// Proof that the log is on disk up to some commit. Only an fsync that succeeded makes one, and
/// the broker module acks no logged delivery without it.
#[derive(Clone, Copy, Debug)]
pub struct Synced {
    commits: u64,
}

pub struct Durability {
    path: PathBuf,
    fault: Fault,
    /// Kept open, because Linux reports a failed write only to descriptors that were open then.
    wal: Mutex<Option<Arc<File>>>,
    /// Starts at 1, because an earlier process may have left commits that were never synced.
    commits: AtomicU64,
    /// `None` from an I/O error until the log is sound again.
    synced: watch::Sender<Option<Synced>>,
    io_errors: AtomicU64,
    repaired_io_errors: AtomicU64,
    sync_wanted: Notify,
    hurried: Notify,
    checkpoint_wanted: Notify,
    write_lock: Mutex<()>,
}

#[cfg(test)]
thread_local! {
    /// Says how long each piece of blocking work takes in the simulation.
    pub static SIMULATED_DISK: std::cell::Cell<Option<fn() -> Duration>> = const { std::cell::Cell::new(None) };
    /// Tells the simulation of each fsync of this log.
    pub static ON_FSYNC: std::cell::Cell<Option<fn(&Path)>> = const { std::cell::Cell::new(None) };
}

pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if cfg!(test) {
        // The simulation must take the same course for the same seed, so it has no second thread.
        let done = work();
        #[cfg(test)]
        if let Some(delay) = SIMULATED_DISK.get().map(|delay| delay()).filter(|it| !it.is_zero()) {
            sleep(delay).await;
        }
        return done;
    }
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
            fault,
            wal: Mutex::new(None),
            commits: AtomicU64::new(1),
            synced: watch::Sender::new(None),
            io_errors: AtomicU64::new(0),
            repaired_io_errors: AtomicU64::new(0),
            sync_wanted: Notify::new(),
            hurried: Notify::new(),
            checkpoint_wanted: Notify::new(),
            write_lock: Mutex::new(()),
        });
        tokio::spawn(this.clone().sync_forever());
        tokio::spawn(this.clone().checkpoint_forever());
        this
    }

    /// To be called when the writer has opened the log, before its first commit.
    pub fn open_wal(&self) -> Result<()> {
        // SQLite takes no lock on the WAL, so closing this descriptor releases none.
        let opened = File::open(crate::files::beside(&self.path, "-wal"))?;
        let inode = opened.metadata()?.ino();
        let mut wal = locked(&self.wal);
        if !wal.as_ref().is_some_and(|wal| wal.metadata().is_ok_and(|old| old.ino() == inode)) {
            *wal = Some(Arc::new(opened));
        }
        Ok(())
    }

    pub fn with_write_lock<T>(&self, work: impl FnOnce() -> T) -> T {
        let _turn = locked(&self.write_lock);
        work()
    }

    pub fn committed(&self, wrote: bool) {
        if wrote {
            self.commits.fetch_add(1, Relaxed);
            self.checkpoint_wanted.notify_one();
        }
    }

    pub fn is_sound(&self) -> bool {
        self.io_errors.load(Relaxed) == self.repaired_io_errors.load(Relaxed)
    }

    /// After an I/O error, what was written cannot be trusted to be on disk. No ack is allowed
    /// until all of it has been written again.
    pub fn mark_unsound(&self, error: &Error, action: &str) {
        self.io_errors.fetch_add(1, Relaxed);
        self.synced.send_replace(None);
        self.fault.raise(error.problem(action, &self.path));
        self.sync_wanted.notify_one();
    }

    /// Has the next fsync begin as soon as it may.
    pub fn hurry(&self) {
        self.hurried.notify_one();
    }

    pub async fn sync(&self) -> Synced {
        let wanted = self.commits.load(Relaxed);
        let mut latest = self.synced.subscribe();
        loop {
            if let Some(synced) = *latest.borrow_and_update()
                && synced.commits >= wanted
            {
                return synced;
            }
            self.sync_wanted.notify_one();
            let _ = latest.changed().await;
        }
    }

    /// Best effort: a reader or a full disk may prevent it.
    pub async fn empty_wal(self: &Arc<Self>) {
        let this = self.clone();
        if let Err(error) = blocking(move || this.rewrite()).await {
            self.checkpoint_failed(&error);
        }
    }

    async fn sync_forever(self: Arc<Self>) {
        let mut backoff = Backoff::default();
        loop {
            self.sync_wanted.notified().await;
            let started = Instant::now();
            let io_errors = self.io_errors.load(Relaxed);
            let this = self.clone();
            let sync = if self.is_sound() { Self::fsync } else { Self::rewrite };
            match blocking(move || sync(&this)).await {
                Ok(synced) => {
                    self.repaired_io_errors.store(io_errors, Relaxed);
                    if self.is_sound() {
                        self.synced.send_replace(Some(synced));
                    }
                    backoff = Backoff::default();
                    if timeout_at(started + SYNC_SPACING, self.hurried.notified()).await.is_ok() {
                        sleep_until(started + HURRIED_SYNC_SPACING).await;
                    }
                }
                Err(error) => {
                    self.mark_unsound(&error, "sync");
                    backoff.wait().await;
                }
            }
        }
    }

    fn fsync(&self) -> Result<Synced> {
        let commits = self.commits.load(Relaxed);
        #[cfg(test)]
        ON_FSYNC.get().inspect(|notice| notice(&self.path));
        let wal = locked(&self.wal).clone();
        match wal {
            Some(wal) => Ok(wal.sync_data().map(|()| Synced { commits })?),
            None => self.rewrite(),
        }
    }

    /// Copies the whole WAL into the main file, and fsyncs that. After a failed fsync the kernel
    /// may call the WAL's pages clean, so trying that again would prove nothing.
    fn rewrite(&self) -> Result<Synced> {
        let commits = self.commits.load(Relaxed);
        let connection = file::connect(&self.path)?;
        file::version(&connection)?;
        let is_busy: bool = self.with_write_lock(|| {
            connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))
        })?;
        if is_busy {
            return Err(
                std::io::Error::other("another program is in a long transaction on it").into()
            );
        }
        Ok(Synced { commits })
    }

    async fn checkpoint_forever(self: Arc<Self>) {
        loop {
            let is_idle = timeout(IDLE_AFTER, self.checkpoint_wanted.notified()).await.is_err();
            let work = if is_idle { Self::shrink_wal } else { Self::checkpoint };
            sleep(CHECKPOINT_EVERY).await;
            let this = self.clone();
            if let Err(error) = blocking(move || work(&this)).await {
                self.checkpoint_failed(&error);
            }
        }
    }

    /// Only a disk failure is a fault here. Other errors soon stop a commit, and are reported then.
    fn checkpoint_failed(&self, error: &Error) {
        if error.is_disk_failure() {
            self.mark_unsound(error, "checkpoint");
        } else {
            tracing::debug!("{}", error.problem("checkpoint", &self.path));
        }
    }

    fn shrink_wal(&self) -> Result<()> {
        let size =
            locked(&self.wal).as_ref().and_then(|wal| wal.metadata().ok()).map(|it| it.len());
        if size > Some(MAX_IDLE_WAL_BYTES) {
            let connection = file::connect(&self.path)?;
            self.with_write_lock(|| wal_limit::try_to_empty(&connection))?;
        }
        Ok(())
    }

    fn checkpoint(&self) -> Result<()> {
        let connection = file::connect(&self.path)?;
        let pass = || {
            connection.query_row("PRAGMA wal_checkpoint(PASSIVE)", [], |row| row.get::<_, i64>(1))
        };
        if pass()? > MAX_WAL_PAGES {
            // The WAL starts over only when all of it is copied. Copy most of it first, to hold the writer briefly.
            pass()?;
            self.with_write_lock(pass)?;
        }
        Ok(())
    }
}
