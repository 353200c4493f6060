//! A daemon in a cluster: a standby, then perhaps the leader, and then a standby again. Each such
//! *term* has a runtime of its own, so that no task of a former leader outlives it.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep, timeout};

use super::standby::OwnLog;
use super::start::Parts;
use crate::broker::PrefixLock;
use crate::cluster::{
    self, ClusterStatus, Error, Files, Founding, Leader, Postgres, PostgresHosts, RegistryChange,
    Standby, StepDown,
};
use crate::config::Config;
use crate::error::Problem;
use crate::secret::random_bytes;
use crate::store::Log;

const FOLLOW_INTERVAL: Duration = Duration::from_millis(150);
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// After a failure of our own, another machine gets this long to take over.
const TIME_FOR_OTHERS: Duration = Duration::from_secs(2);
const MAX_WAIT_FOR_BLOCKING_WORK: Duration = Duration::from_secs(2);

struct Member {
    parts: Parts,
    /// As the daemon started with it. A reload changes neither the files nor the cluster.
    config: Arc<Config>,
    hosts: PostgresHosts,
    status: Arc<ClusterStatus>,
    must_stop: watch::Receiver<bool>,
    registry_change: RegistryChange,
    /// How long the next term follows before it tries to lead.
    pause: Duration,
}

enum TermEnd {
    BecomeStandby,
    Stopped,
}

/// The future resolves when the daemon has stopped.
pub fn start(
    parts: &Parts,
    status: Arc<ClusterStatus>,
    must_stop: watch::Receiver<bool>,
) -> Result<impl Future<Output = Result<(), Problem>> + use<>, Problem> {
    let config = parts.config();
    let hosts = PostgresHosts::new(&config)?;
    // So that there is a log to read, and so that files which we cannot use are refused at once.
    Files::open(&config)?;
    let member = Member {
        parts: parts.clone(),
        hosts: hosts.clone(),
        status: status.clone(),
        registry_change: if parts.lacks_registry {
            RegistryChange::Replaced
        } else {
            RegistryChange::None
        },
        pause: Duration::ZERO,
        config,
        must_stop,
    };
    let (report, outcome) = oneshot::channel();
    let thread = std::thread::Builder::new().name("cluster".into());
    thread.spawn(move || report.send(member.run())).map_err(cannot_start)?;
    let monitor = parts.monitor.clone();
    Ok(async move {
        let config = || {
            let settings = monitor.settings.get();
            (settings.config.clone(), Arc::downgrade(&settings.http))
        };
        tokio::select! {
            outcome = outcome => outcome.unwrap_or_else(|error| Err(cannot_start(error))),
            never = cluster::report_forever(hosts, status, config, || monitor.role.engine().is_some()) => never,
        }
    })
}

fn cannot_start(error: impl std::fmt::Display) -> Problem {
    let what = format!("cannot run the cluster's thread: {error}");
    Problem::new(what, "check the limits on descriptors and threads")
}

impl Member {
    fn run(mut self) -> Result<(), Problem> {
        loop {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            let runtime = runtime.map_err(cannot_start)?;
            let end = runtime.block_on(self.term());
            self.parts.monitor.role.set_engine(None);
            runtime.block_on(self.parts.monitor.session.disconnect());
            runtime.shutdown_timeout(MAX_WAIT_FOR_BLOCKING_WORK);
            if let TermEnd::Stopped = end? {
                return Ok(());
            }
            // The files may be new ones, and the connections to receivers have ended with the runtime.
            self.registry_change = RegistryChange::Replaced;
        }
    }

    async fn term(&mut self) -> Result<TermEnd, Problem> {
        let mut must_stop = self.must_stop.clone();
        let taken_over = tokio::select! {
            biased;
            _ = must_stop.wait_for(|must| *must) => return Ok(TermEnd::Stopped),
            taken_over = self.become_leader() => taken_over,
        };
        match taken_over {
            Ok((leader, lock)) => self.lead(leader, lock).await,
            Err(Error::Refused(problem)) => Err(problem),
            Err(error) => {
                self.status.fault.raise(error.into());
                self.pause = TIME_FOR_OTHERS;
                self.parts.monitor.session.disconnect().await;
                sleep(RETRY_PAUSE).await;
                Ok(TermEnd::BecomeStandby)
            }
        }
    }

    async fn become_leader(&mut self) -> Result<(Leader<Postgres>, PrefixLock), Error> {
        let files = Files::open(&self.config_with_current_key()).map_err(Error::File)?;
        let mut standby =
            Standby::new(Postgres::new(self.hosts.clone()), files, self.status.clone());
        let session = self.parts.monitor.session.clone();
        tracing::info!(name = self.status.name, "this machine is a standby");
        let (mut lock, founding) = tokio::select! {
            taken = self.follow_until_prefix_is_ours(&mut standby) => taken?,
            never = session.stand_by() => never,
        };
        let witness = PrefixLock::new(lock.connection.clone(), session.prefix.clone());
        let take_over = async {
            let (leader, change) = standby.take_over(founding).await?;
            let noted = witness.note_epoch(&leader.files.last_epochs().await?).await;
            noted.map_err(|error| {
                Error::Unavailable(error.problem("note the new leader in the broker"))
            })?;
            let taken_in = timeout(StepDown::AFTER, self.take_in_registry(change)).await;
            taken_in.map_err(|_| Error::File(cluster::disk_hangs()))??;
            Ok(leader)
        };
        let leader = tokio::select! {
            leader = take_over => leader,
            error = session.lease.keep_without_log(&mut lock) => {
                Err(Error::Unavailable(error.problem("keep the prefix while taking over")))
            }
        };
        if leader.is_err() {
            lock.connection.close().await;
        }
        Ok((leader?, lock))
    }

    fn config_with_current_key(&self) -> Config {
        Config { registry: self.parts.config().registry.clone(), ..Config::clone(&self.config) }
    }

    async fn follow_until_prefix_is_ours(
        &mut self,
        standby: &mut Standby<Postgres>,
    ) -> Result<(PrefixLock, Founding), Error> {
        let may_lead_at = Instant::now() + std::mem::take(&mut self.pause);
        loop {
            standby.files.check_in_place()?;
            let may_lead = Instant::now() >= may_lead_at;
            match self.follow_once(standby, may_lead).await {
                Ok(Some(taken)) => return Ok(taken),
                // The failure that made us pause may not be over.
                Ok(None) if !may_lead => {}
                Ok(None) => self.status.fault.clear(),
                Err(error @ Error::Refused(_)) => return Err(error),
                Err(error) => {
                    self.status.fault.raise(error.into());
                    sleep(RETRY_PAUSE).await;
                }
            }
            // Jitter, so that two standbys do not keep colliding.
            sleep(FOLLOW_INTERVAL + Duration::from_millis(u64::from(random_bytes::<1>()[0] / 2)))
                .await;
        }
    }

    async fn follow_once(
        &mut self,
        standby: &mut Standby<Postgres>,
        may_lead: bool,
    ) -> Result<Option<(PrefixLock, Founding)>, Error> {
        let caught_up = standby.pull_changes().await?;
        self.take_in_registry(standby.take_registry_change()).await?;
        if caught_up.is_too_slow {
            return Err(Error::Unavailable(cluster::too_slow()));
        }
        let monitor = &self.parts.monitor;
        if !(may_lead && caught_up.should_try_to_lead && monitor.session.connection().is_some()) {
            return Ok(None);
        }
        standby.try_disk().await?;
        let prefix = self.config.broker.prefix.clone();
        let generation = monitor.readers.read(move |log| log.generation(&prefix)).await;
        let log = OwnLog {
            generation: generation.map_err(Error::File)?,
            epochs: standby.files.last_epochs().await?,
        };
        Ok(monitor
            .session
            .try_for_prefix(log, &caught_up)
            .await?
            .map(|lock| (lock, caught_up.founding)))
    }

    async fn take_in_registry(&mut self, change: RegistryChange) -> Result<(), Error> {
        self.registry_change = self.registry_change.max(change);
        let taken_in = match self.registry_change {
            RegistryChange::None => Ok(()),
            RegistryChange::Added => self.parts.registry.refresh().await.map_err(Problem::from),
            RegistryChange::Replaced => self.parts.registry.load_anew().await,
        };
        taken_in.map_err(Error::File)?;
        self.registry_change = RegistryChange::None;
        Ok(())
    }

    async fn lead(
        &mut self,
        mut leader: Leader<Postgres>,
        lock: PrefixLock,
    ) -> Result<TermEnd, Problem> {
        let log = Log::open_with(&self.config.audit.path, Some(leader.replication.clone()))?;
        let engine = self.parts.add_engine(log.clone());
        let session = &self.parts.monitor.session;
        tracing::info!(name = self.status.name, "this machine is the leader");
        let work = async {
            self.parts.start_engine(&engine).await?;
            Err(session.stay_connected(log.clone(), &engine.readiness.tasks, Some(lock)).await)
        };
        let stop = async {
            let outcome = tokio::select! {
                _ = self.must_stop.wait_for(|must| *must) => Ok(TermEnd::Stopped),
                refusal = engine.refusal() => Err(refusal),
            };
            engine.stop().await;
            outcome
        };
        let ended = tokio::select! {
            ended = work => Ok(ended),
            ended = stop => Ok(ended),
            step_down = leader.keep_replicating(|| engine.prefix()) => Err(step_down),
            problem = log.stops_working_for(StepDown::AFTER) => {
                self.pause = TIME_FOR_OTHERS;
                Err(StepDown::CannotWrite(problem))
            }
        };
        leader.replication.end_epoch();
        self.parts.monitor.role.set_engine(None);
        let end = match ended {
            Ok(end) => end,
            Err(StepDown::Exit(problem)) => Err(problem),
            Err(StepDown::AtOnce(problem)) => {
                tracing::warn!("giving up the lead: {problem}");
                Ok(TermEnd::BecomeStandby)
            }
            Err(StepDown::CannotWrite(problem)) => {
                tracing::warn!("giving up the lead, and its messages: {problem}");
                tokio::select! {
                    () = engine.step_down() => {}
                    never = leader.replicate_while_stepping_down() => never,
                }
                Ok(TermEnd::BecomeStandby)
            }
        };
        engine.begin_stop();
        engine.disconnect().await;
        leader.end_epoch().await;
        end
    }
}
