//! A daemon that does not lead: it keeps its files up to date, says when to try for the prefix, and
//! takes over once it has that.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::database::{Database, FileId, Snapshot};
use super::error::{Error, Result};
use super::files::Files;
use super::history::{self, Plan, Stored};
use super::leader::{Leader, Prefix, StepDown};
use super::pull::Pull;
use super::status::ClusterStatus;
use crate::error::Problem;
use crate::replica::FileState;
use crate::store::Replication;

/// A leader writes five times a second. A false alarm costs only a try for the prefix.
const LEADER_MAY_BE_SILENT_FOR: Duration = Duration::from_millis(600);
/// PostgreSQL may come back without its last commits, which only the last leader surely has.
const LAST_LEADERS_HEAD_START: Duration = Duration::from_secs(3);
/// For a database that has nothing of the cluster, the last leader may first need a new URL.
const HEAD_START_FOR_FOUNDING: Duration = Duration::from_secs(15);
/// For clocks that run at different speeds.
const CLOCK_MARGIN: Duration = Duration::from_millis(100);
/// At the least.
const ROUND_TRIPS_OF_A_ROUND: u32 = 4;
const UPDATE_INDEXES_EVERY: Duration = Duration::from_secs(3);

pub struct Standby<D> {
    database: D,
    pub files: Files,
    status: Arc<ClusterStatus>,
    /// `None` while PostgreSQL cannot be read.
    may_lead_from: Option<Instant>,
    /// `None` also while there is a leader.
    leaderless_since: Option<Instant>,
    /// In a row. One may be chance.
    slow_reads: u32,
    indexed_at: Instant,
    has_unindexed_rows: bool,
    registry_change: RegistryChange,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum RegistryChange {
    #[default]
    None,
    /// It has later revisions.
    Added,
    /// Revisions that it had may be gone.
    Replaced,
}

pub struct CaughtUp {
    pub should_try_to_lead: bool,
    pub founding: Founding,
    pub leaderless_for: Duration,
    /// As the leader, this machine could start no request.
    pub is_too_slow: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Founding {
    /// PostgreSQL has the cluster.
    Done,
    WithOurLog,
    WithEmptyLog,
}

impl<D: Database> Standby<D> {
    pub fn new(database: D, files: Files, status: Arc<ClusterStatus>) -> Self {
        Self {
            database,
            files,
            status,
            may_lead_from: None,
            leaderless_since: None,
            slow_reads: 0,
            indexed_at: Instant::now(),
            has_unindexed_rows: true,
            registry_change: RegistryChange::None,
        }
    }

    /// Takes in what PostgreSQL has now.
    pub async fn pull_changes(&mut self) -> Result<CaughtUp> {
        let began_at = Instant::now();
        let caught_up = self.try_to_pull_changes().await;
        match &caught_up {
            Ok(CaughtUp { founding: Founding::Done, .. }) => self.status.note_caught_up(began_at),
            Ok(_) => self.status.note_behind(),
            Err(_) => {
                self.database.disconnect();
                self.may_lead_from = None;
                self.leaderless_since = None;
                self.status.note_behind();
            }
        }
        self.status.show_progress(None);
        caught_up
    }

    /// Since the last call.
    pub fn take_registry_change(&mut self) -> RegistryChange {
        std::mem::take(&mut self.registry_change)
    }

    /// Only a daemon that can write may take the prefix. PostgreSQL's side is tried by connecting.
    pub async fn try_disk(&self) -> Result<()> {
        self.files.with_each(|file| file.try_write()).await
    }

    /// To be called with the prefix held. From its return, no former leader starts a request.
    pub async fn take_over(mut self, founding: Founding) -> Result<(Leader<D>, RegistryChange)> {
        self.files.limit_work_to(StepDown::AFTER);
        // Its round may only be late, while it has lost the broker for a moment and has open requests.
        if self.database.has_live_leader().await? {
            return Err(Error::Unavailable(Problem::new(
                "the leader has lost the broker, but is still at work",
                "this machine takes over if that lasts",
            )));
        }
        self.database.end_stuck_write().await?;
        let mut row = self.database.begin_write(StepDown::AFTER).await?;
        let mut quiet_for = Replication::LEASE + CLOCK_MARGIN;
        if row.epoch == 0 && self.files.states(&row).await?.iter().all(|file| file.joined.is_none())
        {
            quiet_for = Duration::ZERO;
        }
        row.epoch += 1;
        row.epoch_id = uuid::Uuid::new_v4().to_string();
        row.leader = self.status.name.clone();
        row.holds_prefix = true;
        self.database.commit(&row).await?;
        let quiet_at = Instant::now() + quiet_for;

        let found = self.pull_changes().await?.founding;
        if found != Founding::Done && found != founding {
            let problem =
                Problem::new("PostgreSQL lost the cluster just now", "hookhop tries again");
            return Err(Error::Unavailable(problem));
        }
        let [registry, log] = self.files.states(&row).await?.map(|file| file.joined);
        let own_history = log.or(registry).map(|it| it.history).filter(|it| !it.is_empty());
        let history = own_history.unwrap_or_else(|| uuid::Uuid::new_v4().to_string());
        let (own_history, epoch_id) = (history.clone(), row.epoch_id.clone());
        self.files
            .with_each(move |file| {
                file.begin_epoch(&own_history, &epoch_id)?;
                file.update_indexes()
            })
            .await?;
        let mut leader = Leader::new(self.database, self.files, self.status, &row, history);
        leader.replicate(Prefix::Held).await?;
        while Instant::now() < quiet_at {
            sleep_until(quiet_at.min(Instant::now() + LEADER_MAY_BE_SILENT_FOR / 3)).await;
            leader.replicate(Prefix::Held).await?;
        }
        Ok((leader, self.registry_change))
    }

    async fn try_to_pull_changes(&mut self) -> Result<CaughtUp> {
        let snapshot = self.database.begin_read().await?;
        let local = self.files.states(&snapshot.row).await?;
        let founding = match &snapshot.row.history {
            Some(history) => self.pull(&snapshot, history, &local).await.map(|()| Founding::Done),
            None => founding(&local),
        }?;
        let asked_at = Instant::now();
        self.database.end_read().await?;
        let is_slow = asked_at.elapsed() * ROUND_TRIPS_OF_A_ROUND >= Replication::LEASE;
        self.slow_reads = if is_slow { self.slow_reads.saturating_add(1) } else { 0 };
        if self.has_unindexed_rows
            && founding == Founding::Done
            && self.indexed_at.elapsed() > UPDATE_INDEXES_EVERY
        {
            self.files.with_each(|file| file.update_indexes()).await?;
            self.indexed_at = Instant::now();
            self.has_unindexed_rows = false;
        }

        let row = &snapshot.row;
        let now = Instant::now();
        let has_leader = row.holds_prefix && row.age < LEADER_MAY_BE_SILENT_FOR;
        let may_be_newest = match &local[FileId::Log as usize].joined {
            Some(log) => log.has_led_last,
            None => founding != Founding::Done,
        };
        let head_start = if founding == Founding::Done {
            LAST_LEADERS_HEAD_START
        } else {
            HEAD_START_FOR_FOUNDING
        };
        let may_lead_from = self.may_lead_from.get_or_insert(now + head_start);
        if has_leader || may_be_newest {
            *may_lead_from = now;
        }
        self.leaderless_since = self.leaderless_since.or(Some(now)).filter(|_| !has_leader);
        Ok(CaughtUp {
            should_try_to_lead: !has_leader && !is_slow && *may_lead_from <= now,
            founding,
            leaderless_for: self.leaderless_since.map_or(Duration::ZERO, |since| now - since),
            is_too_slow: self.slow_reads > 2,
        })
    }

    async fn pull(
        &mut self,
        snapshot: &Snapshot,
        history: &str,
        local: &[FileState; 2],
    ) -> Result<()> {
        if !snapshot.key_check.as_deref().is_some_and(|check| self.status.key().has_sealed(check)) {
            return Err(Error::Refused(different_key()));
        }
        let planned =
            plan(snapshot, history, local, FileId::BOTH.map(|file| self.files.path(file)))?;
        self.files.with_each(|file| file.join()).await?;
        for (file, plan, stored) in planned.into_iter().filter(|(_, plan, _)| *plan != Plan::Keep) {
            let name = <&str>::from(file);
            if history::drops_confirmed(&local[file as usize], stored) {
                let label = stored.epochs.first().map(|epoch| epoch.id.clone()).unwrap_or_default();
                let kept = self.files.with(file, move |file| file.keep_copy(&label)).await?;
                tracing::error!(
                    "PostgreSQL has lost changes that this machine's {name} has, and another machine has led since; hint: they are kept in {}",
                    kept.display()
                );
            }
            match plan {
                Plan::Fill => tracing::info!("filling the {name} from PostgreSQL"),
                Plan::Rewind { .. } => {
                    tracing::info!("dropping what the cluster lacks from the {name}")
                }
                _ => {}
            }
            if file == FileId::Registry {
                let is_added = matches!(plan, Plan::Follow { .. });
                let change =
                    if is_added { RegistryChange::Added } else { RegistryChange::Replaced };
                self.registry_change = self.registry_change.max(change);
            }
            self.has_unindexed_rows = true;
            let show = |rows| {
                self.status.note_behind();
                self.status.show_progress(Some(format!(
                    "reading the {name} from PostgreSQL: {rows} rows so far"
                )));
            };
            Pull::run(&self.database, &self.files, file, (plan, stored), &show).await?;
            if plan == Plan::Fill {
                tracing::info!("filled the {name}");
            }
        }
        Ok(())
    }
}

/// Fails if one of the files has rows of another history.
pub(super) fn plan<'a>(
    snapshot: &'a Snapshot,
    history: &'a str,
    local: &[FileState; 2],
    paths: [PathBuf; 2],
) -> Result<[(FileId, Plan, Stored<'a>); 2]> {
    let planned = FileId::BOTH.map(|file| {
        let place = file as usize;
        let stored =
            Stored { history, file: snapshot.row.files[place], epochs: &snapshot.epochs[place] };
        (file, history::plan(&local[place], stored), stored)
    });
    let Some((file, ..)) = planned.iter().rfind(|(_, plan, _)| *plan == Plan::Refuse) else {
        return Ok(planned);
    };
    let [registry, log] = paths.each_ref().map(|path| path.display());
    Err(Error::Refused(Problem::new(
        format!(
            "{} is not empty, and belongs to another history than the cluster's",
            paths[*file as usize].display()
        ),
        format!(
            "to join, move {log} and {registry} away, with their -wal and -shm files; to keep them instead, see \"Starting a cluster over\" in docs/cluster.md. Nothing was changed"
        ),
    )))
}

/// Whether these files could become the cluster's, of which PostgreSQL has nothing.
pub(super) fn founding([registry, log]: &[FileState; 2]) -> Result<Founding> {
    let is_partial = |file: &FileState| file.joined.as_ref().is_some_and(|it| !it.is_whole);
    let has_history = |file: &FileState| file.joined.as_ref().is_some_and(|it| it.position > 0);
    let has_lost_registry = has_history(log) && !has_history(registry);
    if is_partial(registry) || is_partial(log) || has_lost_registry {
        return Err(Error::Unavailable(Problem::new(
            "PostgreSQL has nothing for this prefix, and this machine has only a part of the cluster's files",
            "check cluster.url, or start the machine that has all of them",
        )));
    }
    Ok(if log.has_content { Founding::WithOurLog } else { Founding::WithEmptyLog })
}

pub(super) fn different_key() -> Problem {
    Problem::config(
        "`registry.key_file` is not the key that the cluster's registry is encrypted with",
        "copy the leader's key file to this machine, and start it again; nothing was changed",
    )
}
