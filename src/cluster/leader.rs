//! Copies a leader's changes to PostgreSQL, one transaction a round, for as long as its epoch lasts.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::database::{ClusterRow, Database, FileId};
use super::error::{Error, Result};
use super::files::Files;
use super::history::{self, Plan, Stored};
use super::status::ClusterStatus;
use crate::error::Problem;
use crate::replica::Replica;
use crate::store::Replication;

/// Longer rounds cost less for each row, and delay only acks.
const MIN_ROUND_SPACING: Duration = Duration::from_millis(50);
const MAX_ROUND_SPACING: Duration = Duration::from_millis(200);
/// One round may be slow because it is large.
const SLOWNESS_IS_A_FAULT_AFTER: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const MAX_WAIT_FOR_FILES: Duration = Duration::from_secs(3);
/// After a freeze there is still time for one try.
const MIN_TIME_FOR_A_CALL: Duration = Duration::from_secs(1);
/// A standby that is away for more changes than this is filled anew.
const DELETIONS_KEPT_FOR: i64 = 5_000_000;
const DELETIONS_FORGOTTEN_AT_ONCE: i64 = 20_000;

pub struct Leader<D> {
    database: D,
    pub files: Files,
    status: Arc<ClusterStatus>,
    pub replication: Replication,
    epoch: i64,
    history: String,
    /// The highest position of each file that PostgreSQL has had.
    confirmed: [i64; 2],
    /// When requests were last allowed, or a round of several parts last ended well.
    could_send_at: Instant,
    /// When the present round last got a part done, if it has several.
    progressed_at: Option<Instant>,
    /// As the present round began. A round may take long because it is large, but not because of this.
    is_link_slow: bool,
}

/// Whether we hold it in RabbitMQ just now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prefix {
    Held,
    /// We have lost it, and are reconnecting or finishing requests. A standby would send those again.
    Awaited,
    NotHeld,
}

pub enum StepDown {
    /// Another machine leads, or our files are gone, so nothing that we record can matter.
    AtOnce(Problem),
    /// We may be the next leader too, so open requests should be recorded.
    CannotWrite(Problem),
    Exit(Problem),
}

impl StepDown {
    /// A leader that cannot send for this long makes way for one that can.
    pub const AFTER: Duration = Duration::from_secs(10);
}

impl<D: Database> Leader<D> {
    pub(super) fn new(
        database: D,
        files: Files,
        status: Arc<ClusterStatus>,
        row: &ClusterRow,
        history: String,
    ) -> Self {
        Self {
            replication: Replication::new(row.epoch_id.clone(), status.fault.clone()),
            epoch: row.epoch,
            confirmed: [0; 2],
            could_send_at: Instant::now(),
            progressed_at: None,
            is_link_slow: false,
            database,
            files,
            status,
            history,
        }
    }

    /// Returns when this daemon can lead no longer.
    pub async fn keep_replicating(&mut self, prefix: impl Fn() -> Prefix) -> StepDown {
        self.could_send_at = Instant::now();
        loop {
            let began_at = Instant::now();
            let copied = self.replicate(prefix()).await;
            if let Err(error) = self.files.check_in_place() {
                return StepDown::AtOnce(error.into());
            }
            let problem = match copied {
                Ok(()) if self.replication.allows_requests() => {
                    self.status.fault.clear();
                    self.could_send_at = Instant::now();
                    let [soonest, latest] =
                        [MIN_ROUND_SPACING, MAX_ROUND_SPACING].map(|it| began_at + it);
                    self.replication.next_round_is_due(soonest, latest).await;
                    continue;
                }
                Ok(()) if self.could_send_at.elapsed() < SLOWNESS_IS_A_FAULT_AFTER => continue,
                Ok(()) => too_slow(),
                Err(Error::Unavailable(problem) | Error::File(problem)) => problem,
                Err(error @ Error::Superseded { .. }) => return StepDown::AtOnce(error.into()),
                Err(Error::Refused(problem)) => return StepDown::Exit(problem),
            };
            self.status.fault.raise(problem.clone());
            if self.could_send_at.elapsed() >= StepDown::AFTER {
                return StepDown::CannotWrite(problem);
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    /// For the time in which a leader that has given up the prefix finishes its requests. If PostgreSQL
    /// comes back without its last commits, it then has them again before a standby takes over.
    pub async fn replicate_while_stepping_down<Never>(&mut self) -> Never {
        loop {
            self.could_send_at = Instant::now();
            let _ = self.replicate(Prefix::NotHeld).await;
            sleep(RETRY_PAUSE).await;
        }
    }

    /// From now on the files take no change. What has not been copied stays in them.
    pub async fn end_epoch(mut self) {
        self.replication.end_epoch();
        self.database.disconnect();
        // If this fails, the standby does it before it follows.
        let _ = timeout(MAX_WAIT_FOR_FILES, self.files.with_each(|file| file.end_epoch())).await;
    }

    /// One round.
    pub(super) async fn replicate(&mut self, prefix: Prefix) -> Result<()> {
        let round = self.replication.begin_round();
        self.progressed_at = None;
        let written = self.write(prefix).await;
        self.status.show_progress(None);
        if written.is_err() {
            self.replication.note_failed_round();
            self.database.disconnect();
            let stop_reading = |file: &mut Replica| {
                file.stop_reading();
                Ok(())
            };
            timeout(MIN_TIME_FOR_A_CALL, self.files.with_each(stop_reading))
                .await
                .unwrap_or(Ok(()))?;
        }
        let row = written?;
        // What was committed to a file that has taken its place is not in this round.
        self.files.check_in_place()?;
        self.note_confirmed(&row).await?;
        self.replication.confirm(round);
        if self.progressed_at.is_some() {
            self.could_send_at = Instant::now();
        }
        Ok(())
    }

    async fn write(&mut self, prefix: Prefix) -> Result<ClusterRow> {
        let asked_at = Instant::now();
        let mut row = self.database.begin_write(self.time_left()).await?;
        self.is_link_slow = asked_at.elapsed() >= Replication::LEASE;
        if row.epoch_id != self.replication.epoch_id() {
            if !(row.epoch < self.epoch
                && prefix == Prefix::Held
                && self.files_have_all_of(&row).await?)
            {
                return Err(Error::Superseded { leader: row.leader });
            }
            tracing::warn!(
                "PostgreSQL has lost this leader's epoch, so its changes are copied again"
            );
            row.epoch = self.epoch;
            row.epoch_id = self.replication.epoch_id().to_owned();
            row.leader = self.status.name.clone();
        }
        for file in FileId::BOTH {
            self.write_file(file, &mut row).await?;
        }
        row.history = Some(self.history.clone());
        row.holds_prefix = prefix != Prefix::NotHeld;
        within(self.time_left(), self.database.commit(&row)).await?;
        Ok(row)
    }

    /// Until we must make way.
    fn time_left(&self) -> Duration {
        let since = self.progressed_at.unwrap_or(self.could_send_at);
        StepDown::AFTER.saturating_sub(since.elapsed()).max(MIN_TIME_FOR_A_CALL)
    }

    /// True when PostgreSQL has only gone back to an earlier time of our own history.
    async fn files_have_all_of(&self, row: &ClusterRow) -> Result<bool> {
        let Some(history) = &row.history else { return Ok(true) };
        for (file, local) in FileId::BOTH.into_iter().zip(self.files.states(row).await?) {
            let epochs = self.database.epochs(file).await?;
            let stored = Stored { history, file: row.files[file as usize], epochs: &epochs };
            if history::plan(&local, stored) != Plan::Keep {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Begins at PostgreSQL's own position, so a round is safe to repeat, and a lost one is made up for.
    async fn write_file(&mut self, file: FileId, row: &mut ClusterRow) -> Result<()> {
        let stored = &mut row.files[file as usize];
        let theirs = row.history.is_some().then_some(stored.position);
        let first_part = move |file: &mut Replica| {
            let mut cursor = file.begin_reading(theirs)?;
            Ok((file.read_part(&mut cursor)?, cursor, file.tables()))
        };
        let (mut part, mut cursor, tables) = self.files.with(file, first_part).await?;
        let name = <&str>::from(file);
        if cursor.reads_everything {
            tracing::info!("uploading the {name} to PostgreSQL");
            self.database.delete_all(file, &tables).await?;
            stored.deletions_kept_after = cursor.position;
            self.progressed_at = Some(Instant::now());
        }
        let mut rows = 0;
        loop {
            within(self.time_left(), self.database.write(file, &tables, &part)).await?;
            if cursor.is_done() {
                break;
            }
            if cursor.reads_everything || !self.is_link_slow {
                self.progressed_at = Some(Instant::now());
            }
            rows += part.len();
            if cursor.reads_everything {
                let words = format!("uploading the {name} to PostgreSQL: {rows} rows so far");
                self.status.show_progress(Some(words));
            }
            let next_part = move |file: &mut Replica| Ok((file.read_part(&mut cursor)?, cursor));
            (part, cursor) = self.files.with(file, next_part).await?;
        }
        stored.position = cursor.position;
        let forget_to = stored.deletions_kept_after + DELETIONS_FORGOTTEN_AT_ONCE;
        if forget_to < stored.position - DELETIONS_KEPT_FOR {
            self.database.forget_deletions(file, forget_to).await?;
            stored.deletions_kept_after = forget_to;
        }
        Ok(())
    }

    async fn note_confirmed(&mut self, row: &ClusterRow) -> Result<()> {
        for file in FileId::BOTH {
            let position = row.files[file as usize].position;
            if std::mem::replace(&mut self.confirmed[file as usize], position) < position {
                let note = move |file: &mut Replica| {
                    file.note_confirmed(position);
                    Ok(())
                };
                self.files.with(file, note).await?;
            }
        }
        Ok(())
    }
}

async fn within(limit: Duration, call: impl Future<Output = Result<()>>) -> Result<()> {
    timeout(limit, call).await.unwrap_or_else(|_| Err(Error::Unavailable(too_slow())))
}

pub fn too_slow() -> Problem {
    Problem::new(
        "PostgreSQL takes more than a second for a transaction, so this machine may start no request",
        "look at its load, its disk and the network to it",
    )
}
