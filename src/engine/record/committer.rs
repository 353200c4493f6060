//! Commits a transaction, and then updates the lanes, the metrics and the alerts from its effects.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio_util::task::TaskTracker;

use super::{Effects, EngineTransaction, log_lines};
use crate::delivery::Status;
use crate::delivery::alert::{AlertKind, AlertLimiter};
use crate::delivery::scheduler::BacklogLeft;
use crate::engine::intake::routing;
use crate::engine::{CurrentSettings, Dispatcher, Lease, Metrics};
use crate::mutex::locked;
use crate::store::{Log, Result, StoredDelivery, WritePriority};
use crate::time::UnixMillis;

/// Each update rewrites the event's body, so transactions on larger events are slow.
const SMALL_EVENT_BYTES: usize = 16 << 10;
/// The writer is handed this much of larger events at a time, so that a vote never waits long behind them.
const MAX_LARGE_BYTES_TO_WRITE: usize = 1 << 20;
/// Lets deliveries use the log's writer between two batches of a long job.
pub const PAUSE_BETWEEN_BATCHES: Duration = Duration::from_millis(5);

pub struct Committer {
    pub log: Log,
    pub settings: CurrentSettings,
    pub dispatcher: Arc<Dispatcher>,
    pub metrics: Metrics,
    /// The work that a stop waits for. It is closed when the stop begins, and nothing new then starts.
    pub tasks: TaskTracker,
    pub scan_wanted: Notify,
    alerts: Mutex<AlertLimiter>,
    large_bytes: Semaphore,
}

impl Committer {
    pub fn new(
        log: Log,
        settings: CurrentSettings,
        dispatcher: Arc<Dispatcher>,
        metrics: Metrics,
        tasks: TaskTracker,
    ) -> Self {
        let large_bytes = Semaphore::new(MAX_LARGE_BYTES_TO_WRITE);
        Self {
            log,
            settings,
            dispatcher,
            metrics,
            tasks,
            scan_wanted: Notify::new(),
            alerts: Mutex::default(),
            large_bytes,
        }
    }

    /// For a process that delivers nothing. Its lanes never get a turn.
    pub fn without_lanes(log: Log, settings: CurrentSettings) -> Self {
        let tasks = TaskTracker::new();
        let (dispatcher, _) =
            Dispatcher::start(settings.clone(), Lease::new(Duration::ZERO), tasks.clone());
        Self::new(log, settings, dispatcher, Metrics::new(), tasks)
    }

    pub async fn commit<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(&mut EngineTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> T {
        self.commit_event(0, WritePriority::Normal, work).await
    }

    /// For `work` on the row of an event of this size.
    pub async fn commit_event<T: Send + 'static>(
        self: &Arc<Self>,
        size: usize,
        mut priority: WritePriority,
        work: impl Fn(&mut EngineTransaction<'_, '_>) -> Result<T> + Send + 'static,
    ) -> T {
        let mut _room = None;
        if size > SMALL_EVENT_BYTES {
            // A large event holds much of the memory budget, so commit it at once.
            priority = WritePriority::Normal;
            let bytes = size.min(MAX_LARGE_BYTES_TO_WRITE) as u32;
            _room = Box::pin(self.large_bytes.acquire_many(bytes)).await.ok();
        }
        let settings = self.settings.clone();
        let written = self.log.write_with(priority, move |log| {
            let mut tx =
                EngineTransaction { log, settings: &settings.get(), effects: Effects::default() };
            let result = work(&mut tx)?;
            Ok((result, Effects { needs_scan: tx.log.take_scan_request(), ..tx.effects }))
        });
        let (result, effects) = written.await;
        self.announce(&effects);
        result
    }

    /// Commits `batch` again and again, until it has nothing left to do.
    pub async fn in_batches(
        self: &Arc<Self>,
        batch: impl Fn(&mut EngineTransaction<'_, '_>) -> Result<BacklogLeft> + Clone + Send + 'static,
    ) {
        while self.commit(batch.clone()).await == BacklogLeft::More {
            tokio::time::sleep(PAUSE_BETWEEN_BATCHES).await;
        }
    }

    fn announce(self: &Arc<Self>, effects: &Effects) {
        log_lines::write_lines(effects);
        if effects.needs_scan {
            self.scan_wanted.notify_one();
        }
        for (row, entry) in &effects.attempts {
            let protocol = self.settings.get().endpoint(&row.delivery).map(|it| it.protocol.name);
            self.metrics.observe(entry, protocol);
            if entry.status == Status::Exhausted {
                self.raise_alert(AlertKind::Exhausted, row);
            }
        }
        if let Some((row, _)) = &effects.paused {
            self.raise_alert(AlertKind::Paused, row);
        }
        effects.grown_backlogs.iter().for_each(|endpoint| self.dispatcher.backlog_grew(endpoint));
    }

    fn raise_alert(self: &Arc<Self>, kind: AlertKind, row: &StoredDelivery) {
        let id = routing::new_event_id();
        let alert =
            locked(&self.alerts).raise(kind, &row.delivery, &row.state, id, UnixMillis::now());
        let Some(alert) = alert.map(Arc::new) else { return };
        let this = self.clone();
        self.tasks.spawn(async move {
            let add = move |tx: &mut EngineTransaction<'_, '_>| {
                tx.add_to_backlogs(routing::deliveries(&tx.settings.config, &alert))
            };
            this.commit(add).await;
        });
    }
}
