//! The one writer. It groups whatever is waiting into one commit, and waits out faults.

use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::connection::WriteConnection;
use super::durability::{Durability, Synced, blocking};
use crate::error::Problem;
use crate::fault::{Backoff, Fault};
use crate::store::replication::format::is_in_cluster;
use crate::store::replication::progress::Replication;
use crate::store::{Error, Result, Transaction};

const MAX_JOBS_PER_COMMIT: usize = 512;
/// A commit costs as much as many jobs, so those of low priority keep commits this far apart.
const COMMIT_SPACING: Duration = Duration::from_millis(10);
/// So many are worth a commit at once.
const ENOUGH_JOBS: usize = 128;

#[derive(Clone)]
pub struct Log {
    jobs: mpsc::Sender<(WritePriority, Box<dyn Job>)>,
    durability: Arc<Durability>,
    file: Arc<LogFile>,
    pub fault: Fault,
}

struct LogFile {
    path: Box<Path>,
    /// Set on a cluster's leader.
    replication: Option<Replication>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WritePriority {
    Normal,
    /// While the writer is busy, it waits a moment to share a commit. Jobs keep their order.
    Low,
}

trait Job: Send {
    fn run(&mut self, tx: &mut Transaction<'_>) -> Result<()>;
    fn answer(self: Box<Self>);
}

struct Call<F, T> {
    work: F,
    result: Option<T>,
    caller: oneshot::Sender<T>,
}

impl<F: Fn(&mut Transaction<'_>) -> Result<T> + Send, T: Send> Job for Call<F, T> {
    fn run(&mut self, tx: &mut Transaction<'_>) -> Result<()> {
        // The caller has given up and reported a failure, so its work must not take effect now.
        if !self.caller.is_closed() {
            self.result = Some((self.work)(tx)?);
        }
        Ok(())
    }

    fn answer(self: Box<Self>) {
        if let Some(result) = self.result {
            let _ = self.caller.send(result);
        }
    }
}

impl Log {
    /// For the holder of the log's lock. Fails only for what waiting cannot mend, such as a newer format.
    pub fn open(path: &Path) -> std::result::Result<Self, Problem> {
        Self::open_with(path, None)
    }

    pub fn open_with(
        path: &Path,
        replication: Option<Replication>,
    ) -> std::result::Result<Self, Problem> {
        let fault = Fault::new("the audit log can be written again");
        let durability = Durability::start(path, fault.clone());
        let file = Arc::new(LogFile { path: path.into(), replication });
        let connection = match connect(&file, &durability) {
            Ok(connection) => Some(connection),
            Err(error) if error.is_temporary() => None,
            Err(error) => return Err(error.problem("open", path)),
        };
        let (jobs, inbox) = mpsc::channel(4 * MAX_JOBS_PER_COMMIT);
        let writer = Writer {
            file: file.clone(),
            connection,
            durability: durability.clone(),
            fault: fault.clone(),
        };
        tokio::spawn(writer.run(inbox));
        Ok(Self { jobs, durability, file, fault })
    }

    /// Commits `work`, which then survives `kill -9`. While the log has a fault, `work` is run
    /// again until it commits, so it must have no effect outside the transaction.
    pub async fn write<T: Send + 'static>(
        &self,
        work: impl Fn(&mut Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> T {
        self.write_with(WritePriority::Normal, work).await
    }

    pub async fn write_with<T: Send + 'static>(
        &self,
        priority: WritePriority,
        work: impl Fn(&mut Transaction<'_>) -> Result<T> + Send + 'static,
    ) -> T {
        let (caller, answer) = oneshot::channel();
        let _ = self.jobs.send((priority, Box::new(Call { work, result: None, caller }))).await;
        match answer.await {
            Ok(result) => result,
            // The writer ends only with the runtime.
            Err(_) => std::future::pending().await,
        }
    }

    /// Waits until everything committed so far survives a power loss, and in a cluster, the machine's.
    pub async fn sync(&self) -> Synced {
        tokio::join!(self.sync_to_disk(), self.share()).0
    }

    /// As [`Self::sync`], for a caller who keeps a receiver waiting.
    pub async fn sync_now(&self) {
        self.durability.hurry();
        self.replication().inspect(|replication| replication.hurry());
        self.sync().await;
    }

    /// Resolves once a commit and its fsync have taken this long, whether the disk fails or hangs.
    pub async fn stops_working_for(&self, limit: Duration) -> Problem {
        while timeout(limit, self.round_trip()).await.is_ok() {
            sleep(limit / 20).await;
        }
        self.fault.problem().unwrap_or_else(|| {
            let what = format!("the audit log {} does not answer", self.file.path.display());
            Problem::new(what, "look at its disk, and at `dmesg`")
        })
    }

    /// Passes through the writer and the fsync.
    pub async fn round_trip(&self) {
        self.write(|_| Ok(())).await;
        self.sync_to_disk().await;
    }

    async fn sync_to_disk(&self) -> Synced {
        self.durability.sync().await
    }

    pub fn replication(&self) -> Option<&Replication> {
        self.file.replication.as_ref()
    }

    /// Also writes the endpoints' health and the chart's counts, which otherwise wait a moment.
    pub async fn flush(&self) {
        self.write(|tx| tx.cache.health.write(tx.sql, usize::MAX)).await;
        self.sync_to_disk().await;
    }

    /// Leaves everything in the main file, so that copying that alone copies the log.
    pub async fn close(&self) {
        self.flush().await;
        self.durability.empty_wal().await;
    }
}

struct Writer {
    file: Arc<LogFile>,
    connection: Option<WriteConnection>,
    durability: Arc<Durability>,
    fault: Fault,
}

impl Writer {
    async fn run(mut self, mut inbox: mpsc::Receiver<(WritePriority, Box<dyn Job>)>) {
        let mut due = Instant::now();
        let mut batch = Vec::new();
        while inbox.recv_many(&mut batch, MAX_JOBS_PER_COMMIT).await > 0 {
            let mut timer = pin!(sleep_until(due));
            while batch.len() < ENOUGH_JOBS
                && batch.iter().all(|(priority, _)| *priority == WritePriority::Low)
                && Instant::now() < due
            {
                tokio::select! {
                    biased;
                    Some(job) = inbox.recv() => batch.push(job),
                    () = &mut timer => break,
                }
            }
            // Lets the tasks that are ready add their jobs to this commit.
            tokio::task::yield_now().await;
            let room = MAX_JOBS_PER_COMMIT - batch.len();
            batch.extend(std::iter::from_fn(|| inbox.try_recv().ok()).take(room));
            due = Instant::now() + COMMIT_SPACING;
            self.write(batch.drain(..).map(|(_, job)| job).collect()).await;
        }
    }

    async fn write(&mut self, mut batch: Vec<Box<dyn Job>>) {
        let mut backoff = Backoff::default();
        loop {
            let file = self.file.clone();
            let connection = self.connection.take();
            let durability = self.durability.clone();
            let outcome;
            (batch, outcome) = blocking(move || {
                let outcome = durability
                    .with_write_lock(|| commit(&file, &durability, connection, &mut batch));
                (batch, outcome)
            })
            .await;
            match outcome {
                Ok((connection, wrote)) => {
                    self.connection = Some(connection);
                    self.durability.committed(wrote);
                    break;
                }
                Err(error) => {
                    if error.is_disk_failure() {
                        self.durability.mark_unsound(&error, "write");
                    }
                    self.fault.raise(error.problem("write", &self.file.path));
                    self.durability.empty_wal().await;
                    backoff.wait().await;
                }
            }
        }
        if self.durability.is_sound() {
            self.fault.clear();
        }
        batch.into_iter().for_each(Job::answer);
    }
}

/// On an error the store is dropped, which rolls back and forgets all that it remembered.
fn commit(
    file: &LogFile,
    durability: &Durability,
    connection: Option<WriteConnection>,
    batch: &mut [Box<dyn Job>],
) -> Result<(WriteConnection, bool)> {
    let mut connection = connection
        .filter(|connection| !connection.was_replaced())
        .map_or_else(|| connect(file, durability), Ok)?;
    let wrote = connection.transact(|tx| batch.iter_mut().try_for_each(|job| job.run(tx)))?;
    if std::mem::take(&mut connection.cache.raises_barrier) {
        file.replication.iter().for_each(Replication::raise_barrier);
    }
    Ok((connection, wrote))
}

fn connect(file: &LogFile, durability: &Durability) -> Result<WriteConnection> {
    // An empty log in its place would have nothing copied, and yet allow acks.
    if file.replication.is_some() && !is_in_cluster(&file.path) {
        return Err(Error::Replaced);
    }
    let connection = WriteConnection::open(&file.path)?;
    durability.open_wal()?;
    Ok(connection)
}
