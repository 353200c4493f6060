//! All that delivers: the log's writer, the consumers and the pipeline. A daemon has one engine for
//! each time that it takes up the work.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::task_tracker::{TaskTracker, TaskTrackerToken};

use super::StartOrReload;
use super::record::Committer;
use super::send::sender::Network;
use super::session::readiness::Readiness;
use super::upkeep::{lost_log::recover_backlogs, retention::prune_forever};
use super::{Consumers, CurrentSettings, DeliveryParts, Dispatcher, Metrics, Session};
use crate::broker::Publisher;
use crate::cluster::Prefix;
use crate::error::Problem;
use crate::fault::Fault;
use crate::store::{Log, LogUse};

/// Longer than the longest request, in which a greeting and a reply may each take a whole timeout.
const MAX_DRAIN_WAIT: Duration = Duration::from_secs(125);
/// Once no request is open, only the log and the broker are waited for.
const MAX_SETTLE_WAIT: Duration = Duration::from_secs(3);
const MAX_PUBLISH_WAIT: Duration = Duration::from_secs(10);

pub struct Engine {
    pub log: Log,
    pub readiness: Readiness,
    /// Its tasks run here, and end with it.
    pub runtime: Handle,
    settings: CurrentSettings,
    publisher: Publisher,
    delivery: DeliveryParts,
}

impl Engine {
    /// While `other_fault` is raised, the daemon is not ready either.
    pub fn new(
        settings: CurrentSettings,
        session: Arc<Session>,
        log: Log,
        metrics: Metrics,
        other_fault: Fault,
    ) -> Self {
        let tasks = TaskTracker::default();
        let publisher = Publisher::start(session.nodes.clone(), session.layout());
        let network = Network::new();
        let faults = [&log.fault, &publisher.fault, &network.fault, &other_fault];
        let faults = faults.map(Clone::clone).into();
        let delivery = DeliveryParts::new(
            settings.clone(),
            log.clone(),
            publisher.clone(),
            Box::new(network),
            session.lease.clone(),
            metrics,
            tasks.clone(),
        );
        let consumers = Arc::new(Consumers {
            settings: settings.clone(),
            session: session.clone(),
            pipeline: delivery.pipeline.clone(),
            log: log.clone(),
            publish_fault: publisher.fault.clone(),
            tasks: tasks.clone(),
            stop_reading: Default::default(),
            give_back: Default::default(),
            prefetch: settings.get().config.broker.prefetch,
            statuses: Mutex::default(),
            refusal: watch::Sender::new(None),
        });
        let readiness = Readiness { session, consumers, tasks, faults };
        Self { log, readiness, runtime: Handle::current(), settings, publisher, delivery }
    }

    pub fn dispatcher(&self) -> &Dispatcher {
        &self.delivery.dispatcher
    }

    pub fn committer(&self) -> &Arc<Committer> {
        &self.delivery.pipeline.committer
    }

    pub fn prefix(&self) -> Prefix {
        self.delivery.prefix()
    }

    /// To be called once the log is ours.
    pub async fn start(&self) -> Result<(), Problem> {
        let Readiness { session, consumers, tasks, .. } = &self.readiness;
        self.check_use_of_log().await?;
        self.delivery.maintenance.start().await;
        tokio::spawn(prune_forever(self.log.clone(), self.settings.clone(), tasks.clone()));
        if self.settings.get().config.dry_run {
            tracing::warn!(
                "this is a dry run: it sends nothing, and it removes the messages that it reads from their queues"
            );
        } else {
            let pipeline = self.delivery.pipeline.clone();
            tokio::spawn(recover_backlogs(self.log.clone(), session.clone(), pipeline));
        }
        consumers.start_missing(StartOrReload::Start);
        Ok(())
    }

    /// Resolves if the config turns out to be one that the daemon will not run with.
    pub async fn refusal(&self) -> Problem {
        let mut refusal = self.readiness.consumers.refusal.subscribe();
        loop {
            if let Some(problem) = refusal.borrow_and_update().clone() {
                return problem;
            }
            let _ = refusal.changed().await;
        }
    }

    /// Lets open requests finish and be recorded. Whatever has not started goes back to the broker.
    pub async fn stop(&self) {
        let Readiness { consumers, tasks, .. } = &self.readiness;
        self.finish_open_requests().await;
        wait_until(MAX_SETTLE_WAIT, || tasks.is_empty()).await;
        // An event that has just been given an id must be acked, or the next start gives it another.
        let is_stuck = || self.log.fault.problem().or(self.publisher.fault.problem()).is_some();
        wait_until(MAX_PUBLISH_WAIT, || tasks.is_empty() || is_stuck()).await;
        consumers.give_back.cancel();
        wait_until(MAX_SETTLE_WAIT, || consumers.have_all_ended()).await;
        // Whoever takes the prefix next must have every result.
        let saved = async {
            self.log.flush().await;
            self.log.share().await
        };
        let _ = timeout(MAX_SETTLE_WAIT, self.log.fault.or_fail(saved)).await;
        self.disconnect().await;
        let _ = timeout(MAX_SETTLE_WAIT, self.log.close()).await;
    }

    /// A stop waits until this is dropped. `None` once it is too late for that.
    pub fn delay_stop(&self) -> Option<TaskTrackerToken> {
        let token = self.readiness.tasks.token();
        (!self.readiness.consumers.give_back.is_cancelled()).then_some(token)
    }

    /// Starts nothing new from now on.
    pub fn begin_stop(&self) {
        self.readiness.tasks.close();
        self.readiness.consumers.stop_reading.cancel();
        self.dispatcher().tick();
    }

    /// For a daemon that makes way for another. It acks nothing more, and keeps its results.
    pub async fn step_down(&self) {
        self.begin_stop();
        self.disconnect().await;
        self.finish_open_requests().await;
        // The last results are ahead of this among the writer's jobs.
        let recorded = self.log.write(|_| Ok(()));
        let _ = timeout(MAX_SETTLE_WAIT, self.log.fault.or_fail(recorded)).await;
    }

    async fn finish_open_requests(&self) {
        self.begin_stop();
        let are_done =
            || self.dispatcher().open_requests() == 0 || self.log.fault.problem().is_some();
        wait_until(MAX_DRAIN_WAIT, are_done).await;
    }

    pub async fn disconnect(&self) {
        self.readiness.session.disconnect().await;
        self.publisher.close().await;
    }

    /// A dry run's rows could be replayed by mistake, and a dry run would skip real ones.
    async fn check_use_of_log(&self) -> Result<(), Problem> {
        let config = self.settings.get().config.clone();
        let wanted = if config.dry_run { LogUse::DryRun } else { LogUse::Real };
        let what = match self.log.write(move |tx| tx.dedicate_to(wanted)).await {
            found if found == wanted => return Ok(()),
            LogUse::DryRun => "is a dry run's",
            LogUse::Real => "has real deliveries",
        };
        let what = format!("the audit log {} {what}", config.audit.path.display());
        Err(Problem::config(what, "give the dry run a config with an audit.path of its own"))
    }
}

async fn wait_until(limit: Duration, is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + limit;
    while !is_done() && Instant::now() < deadline {
        sleep(Duration::from_millis(10)).await;
    }
}
