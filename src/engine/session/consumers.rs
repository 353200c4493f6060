//! Keeps one consumer on each queue, and hands its messages to the pipeline.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::broker::{
    Connection, Consumer, Error, OwnQueue, SourceFlaw, poller_notice, uncounted_consumers,
};
use crate::engine::intake::routing::QueueRole;
use crate::engine::upkeep::lost_log::RECHECK_PREFETCH;
use crate::engine::{CurrentSettings, Pipeline, Session};
use crate::error::Problem;
use crate::fault::{Backoff, Fault};
use crate::mutex::locked;
use crate::store::Log;

/// A fault shorter than these is waited out with the messages unacked. After that they go back
/// to the broker, once, for another instance to take and to stay clear of its consumer timeout.
const MAX_LOG_FAULT_WAIT: Duration = Duration::from_secs(5);
/// Longer, because first attempts go on meanwhile, and that may be what ends an alarm.
const MAX_PUBLISH_FAULT_WAIT: Duration = Duration::from_secs(5 * 60);

pub struct Consumers {
    pub settings: CurrentSettings,
    pub session: Arc<Session>,
    pub pipeline: Arc<Pipeline>,
    pub log: Log,
    pub publish_fault: Fault,
    pub tasks: TaskTracker,
    /// No further message is taken.
    pub stop_reading: CancellationToken,
    /// Whatever is not acked by now goes back to the broker.
    pub give_back: CancellationToken,
    /// As it was at the start. A reload does not change it.
    pub prefetch: u16,
    pub statuses: Mutex<BTreeMap<String, ConsumerStatus>>,
    /// Why the daemon will not run with its config, found once it reached the broker.
    pub refusal: watch::Sender<Option<Problem>>,
}

pub struct ConsumerStatus {
    fault: Fault,
    is_consuming: bool,
    /// Ways in which the queue can lose messages.
    warnings: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StartOrReload {
    Start,
    Reload,
}

impl Consumers {
    /// Starts a consumer for each queue that has none. One whose source is removed ends by itself.
    pub fn start_missing(self: &Arc<Self>, started_by: StartOrReload) {
        for source in &self.settings.get().config.sources {
            self.start(source.queue.clone(), QueueRole::Source, started_by);
        }
        if self.settings.get().config.dry_run {
            return;
        }
        self.start(self.session.layout().name(OwnQueue::DUE), QueueRole::Due, started_by);
        self.start(self.session.layout().name(OwnQueue::Recheck), QueueRole::Recheck, started_by);
    }

    fn start(self: &Arc<Self>, queue: String, role: QueueRole, started_by: StartOrReload) {
        locked(&self.statuses).entry(queue.clone()).or_insert_with(|| {
            let fault = Fault::new(&format!("queue {queue:?} can be consumed again"));
            let prefetch =
                if role == QueueRole::Recheck { RECHECK_PREFETCH } else { self.prefetch };
            let reader = QueueReader {
                prefetch,
                all: self.clone(),
                queue,
                role,
                fault: fault.clone(),
                // Twice the window, since tasks from a closed channel may still be running.
                places: Arc::new(Semaphore::new(2 * usize::from(prefetch))),
                has_warned_of_transient: false,
                is_starting: started_by == StartOrReload::Start,
            };
            tokio::spawn(reader.run());
            ConsumerStatus { fault, is_consuming: false, warnings: Vec::new() }
        });
    }

    pub fn have_all_ended(&self) -> bool {
        locked(&self.statuses).is_empty()
    }

    pub fn not_ready_reasons(&self) -> Vec<String> {
        let statuses = locked(&self.statuses);
        let reason = |(queue, status): (&String, &ConsumerStatus)| match status.fault.problem() {
            Some(problem) => problem.what,
            None => format!("not consuming queue {queue:?} yet"),
        };
        statuses.iter().filter(|(_, status)| !status.is_consuming).map(reason).collect()
    }

    /// What may lose events, though the daemon works.
    pub fn warnings(&self) -> Vec<String> {
        locked(&self.statuses).values().flat_map(|status| status.warnings.clone()).collect()
    }

    /// Resolves at a shutdown, or when a reload removes the source.
    async fn no_longer_wanted(&self, queue: &str, role: QueueRole) {
        let mut settings = self.settings.subscribe();
        let removed = settings.wait_for(|settings| settings.config.source(queue).is_none());
        tokio::select! {
            () = self.stop_reading.cancelled() => {}
            _ = removed, if role == QueueRole::Source => {}
        }
    }

    async fn lasting_fault(&self, role: QueueRole) -> &Fault {
        tokio::select! {
            _ = self.log.fault.lasted(MAX_LOG_FAULT_WAIT) => &self.log.fault,
            // Our own queues are still consumed, since that may be what ends a broker's alarm.
            _ = self.publish_fault.lasted(MAX_PUBLISH_FAULT_WAIT), if role == QueueRole::Source => &self.publish_fault,
        }
    }
}

struct QueueReader {
    all: Arc<Consumers>,
    queue: String,
    role: QueueRole,
    prefetch: u16,
    fault: Fault,
    places: Arc<Semaphore>,
    has_warned_of_transient: bool,
    /// The queue is one of those that the daemon started with, and has not been consumed yet.
    is_starting: bool,
}

enum Stop {
    Broker(Error),
    OwnFault(Fault),
    Unfit(Problem),
    NoLongerWanted,
}

impl QueueReader {
    async fn run(mut self) {
        let all = self.all.clone();
        let queue = self.queue.clone();
        let mut backoff = Backoff::default();
        loop {
            let (connection, started) = tokio::select! {
                biased;
                () = all.no_longer_wanted(&queue, self.role) => break,
                started = self.start() => started,
            };
            let since = Instant::now();
            let stop = match started {
                Ok(consumer) => self.read(&connection, consumer).await,
                Err(stop) => stop,
            };
            let recovery = async {
                self.report(&stop, &connection);
                match &stop {
                    Stop::OwnFault(fault) => fault.over().await,
                    _ => backoff.wait_after_run(since).await,
                }
            };
            tokio::select! {
                biased;
                () = all.no_longer_wanted(&queue, self.role) => break,
                () = recovery => {}
            }
        }
        locked(&all.statuses).remove(&queue);
    }

    async fn start(&self) -> (Arc<Connection>, Result<Consumer, Stop>) {
        // An empty write waits out a fault of the log, so that we take no message meanwhile.
        self.all.log.write(|_| Ok(())).await;
        let connection = self.all.session.connected().await;
        let started = match self.inspect(&connection).await {
            Ok(()) => self.consume(&connection).await.map_err(Stop::Broker),
            Err(stop) => Err(stop),
        };
        (connection, started)
    }

    fn report(&self, stop: &Stop, connection: &Connection) {
        let action = format!("consume queue {:?} on vhost {:?}", self.queue, connection.vhost);
        match stop {
            Stop::Unfit(problem) if self.is_starting => {
                self.all.refusal.send_replace(Some(problem.clone()));
            }
            Stop::Unfit(problem) => self.fault.raise(problem.clone()),
            // A lost connection has a log line of its own.
            Stop::Broker(Error::Lost(_) | Error::Silent) => {}
            Stop::Broker(_) if !connection.is_open() => {}
            Stop::Broker(error) if self.role == QueueRole::Source => {
                self.fault.raise(error.source_problem(&action));
            }
            Stop::Broker(error) => self.fault.raise(error.own_queue_problem(&action)),
            Stop::OwnFault(_) | Stop::NoLongerWanted => {}
        }
    }

    /// Reports how a source queue can lose messages. A stream is refused, and a live queue in a dry run.
    async fn inspect(&self, connection: &Connection) -> Result<(), Stop> {
        if self.role != QueueRole::Source {
            return Ok(());
        }
        let flaws = connection.source_flaws(&self.queue).await.map_err(Stop::Broker)?;
        if flaws.contains(&SourceFlaw::Stream) {
            return Err(Stop::Unfit(SourceFlaw::Stream.problem(&self.queue)));
        }
        let mut warnings: Vec<_> =
            flaws.iter().map(|flaw| flaw.problem(&self.queue).to_string()).collect();
        if self.all.settings.get().config.dry_run {
            match connection.consumer_count(&self.queue).await {
                Some(0) => {}
                None => warnings.push(uncounted_consumers(&self.queue)),
                Some(_) => {
                    return Err(Stop::Unfit(Problem::config(
                        format!(
                            "queue {:?} has another consumer, and a dry run would take its messages away",
                            self.queue
                        ),
                        "bind a second queue to the same exchange, and name that in sources.queue",
                    )));
                }
            }
            warnings.push(poller_notice(&self.queue));
        }
        if let Some(status) = locked(&self.all.statuses).get_mut(&self.queue)
            && status.warnings != warnings
        {
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            status.warnings = warnings;
        }
        Ok(())
    }

    /// Consumes first and declares only what is missing: the user's queue may have any arguments,
    /// and we may have no right but to read it.
    async fn consume(&self, connection: &Connection) -> Result<Consumer, Error> {
        let own_queue = self.role.own_queue();
        let consume = || Consumer::start(connection, &self.queue, own_queue, self.prefetch);
        let settings = self.all.settings.get();
        let may_create = settings.config.source(&self.queue).is_some_and(|source| source.declare);
        match (consume().await, own_queue) {
            (Err(Error::NotFound), Some(queue)) => {
                connection.declare_own(&self.all.session.layout(), queue).await?;
            }
            (Err(Error::NotFound), None) if may_create => {
                let warning = connection.create_source(&self.queue).await?;
                warning.inspect(|warning| tracing::warn!("{warning}"));
            }
            (started, _) => return started,
        }
        consume().await
    }

    async fn read(&mut self, connection: &Connection, mut consumer: Consumer) -> Stop {
        let all = self.all.clone();
        let queue = self.queue.clone();
        self.is_starting = false;
        self.set_consuming(true);
        self.fault.clear();
        tracing::info!(queue, "consuming");
        let role = self.role;
        let stop = tokio::select! {
            () = all.no_longer_wanted(&queue, role) => Stop::NoLongerWanted,
            error = connection.lost() => Stop::Broker(error),
            fault = all.lasting_fault(role) => {
                tracing::warn!("giving the messages of queue {queue:?} back to the broker until the fault is over");
                Stop::OwnFault(fault.clone())
            }
            error = self.spawn_handlers(&mut consumer) => Stop::Broker(error),
        };
        self.set_consuming(false);
        if matches!(stop, Stop::NoLongerWanted) {
            consumer.cancel().await;
            tokio::select! {
                _ = self.places.acquire_many(2 * u32::from(self.prefetch)) => {}
                () = all.give_back.cancelled() => {}
            }
        }
        consumer.close().await;
        stop
    }

    async fn spawn_handlers(&mut self, consumer: &mut Consumer) -> Error {
        loop {
            let place = self.places.clone().acquire_owned().await;
            let (message, ack_handle) = match consumer.next().await {
                Ok(delivered) => delivered,
                Err(error) => return error,
            };
            if !message.persistent
                && self.role == QueueRole::Source
                && !self.has_warned_of_transient
            {
                self.has_warned_of_transient = true;
                tracing::warn!(
                    "queue {:?} has a transient message, which a broker restart would lose; hint: publish with delivery_mode 2 to a durable queue",
                    self.queue
                );
            }
            let pipeline = self.all.pipeline.clone();
            let role = self.role;
            self.all.tasks.spawn(async move {
                pipeline.handle(message, role, ack_handle).await;
                drop(place);
            });
        }
    }

    fn set_consuming(&self, is_consuming: bool) {
        if let Some(status) = locked(&self.all.statuses).get_mut(&self.queue) {
            status.is_consuming = is_consuming;
        }
    }
}
