//! Keeps the consuming connection up, and one consumer on each queue.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::{Daemon, Phase, locked, pipeline};
use crate::broker::{Connection, Consumer, Error, OwnQueue, PrefixLock, SourceFlaw};
use crate::fault::{Backoff, Fault};
use crate::problem::Problem;

/// A fault shorter than these is waited out with the messages in hand. After that they go back
/// to the broker, once, for another instance to take and to stay clear of its consumer timeout.
const MAX_LOG_FAULT_WAIT: Duration = Duration::from_secs(5);
/// Longer, because first attempts go on meanwhile, and that may be what ends an alarm.
const MAX_PUBLISH_FAULT_WAIT: Duration = Duration::from_secs(5 * 60);
/// A connection or consumer that lasted this long starts its backoff over.
const STABLE_AFTER: Duration = Duration::from_secs(5);

/// A queue's consumer, as others see it.
pub struct ConsumerStatus {
    fault: Fault,
    consuming: bool,
    /// Ways in which the queue can lose messages.
    pub warnings: Vec<String>,
}

impl ConsumerStatus {
    pub fn not_ready_reason(&self, queue: &str) -> Option<String> {
        (!self.consuming).then(|| {
            self.fault.problem().map_or_else(
                || format!("not consuming queue {queue:?} yet"),
                |problem| problem.what,
            )
        })
    }
}

/// Returns only when another live instance has our prefix.
pub async fn stay_connected(daemon: &Arc<Daemon>) -> Result<(), Problem> {
    let mut backoff = Backoff::default();
    let mut has_held_prefix = false;
    loop {
        let problem = match daemon.nodes.connect("consumer").await {
            Ok(connection) => {
                let connection = Arc::new(connection);
                let mut lock = PrefixLock::new(&connection, &daemon.prefix);
                let problem = match take_prefix(daemon, &mut lock, has_held_prefix).await? {
                    Ok(()) => {
                        has_held_prefix = true;
                        let since = Instant::now();
                        let problem = serve(daemon, &connection, &mut lock).await;
                        if since.elapsed() > STABLE_AFTER {
                            backoff = Backoff::default();
                        }
                        problem
                    }
                    Err(problem) => problem,
                };
                daemon.lease.give_up();
                connection.close().await;
                problem
            }
            Err(problem) => problem,
        };
        if !daemon.is_running() {
            return std::future::pending().await;
        }
        daemon.broker_fault.raise(problem);
        backoff.wait().await;
    }
}

/// The holder may be our own connection, which the broker has not yet found dead, so it is
/// waited for. The outer error is final; the inner one calls for a new connection.
async fn take_prefix(
    daemon: &Daemon,
    lock: &mut PrefixLock<'_>,
    has_held_it: bool,
) -> Result<Result<(), Problem>, Problem> {
    let action = format!("take the prefix {:?}", daemon.prefix);
    let deadline = Instant::now() + daemon.nodes.dead_connection_timeout();
    loop {
        let problem = match daemon.lease.renew(lock).await {
            Err(error @ (Error::Locked | Error::LockedByOldVersion)) => error.problem(&action),
            other => return Ok(other.map_err(|error| error.problem(&action))),
        };
        if !has_held_it && Instant::now() > deadline {
            let what = format!("another hookhop is running with the prefix {:?}", daemon.prefix);
            return Err(Problem { what, ..problem });
        }
        daemon.broker_fault.raise(problem);
        // Uneven, so that two daemons that started together do not keep meeting.
        let jitter = u64::from(uuid::Uuid::new_v4().as_bytes()[0]);
        tokio::time::sleep(Duration::from_millis(300 + 2 * jitter)).await;
    }
}

async fn serve(
    daemon: &Daemon,
    connection: &Arc<Connection>,
    lock: &mut PrefixLock<'_>,
) -> Problem {
    let mut reloads = daemon.settings.subscribe();
    if let Err(problem) = connection.declare_all(&daemon.layout()).await {
        return problem;
    }
    daemon.broker_fault.clear();
    tracing::info!(
        node = connection.node,
        vhost = connection.vhost,
        prefix = &*daemon.prefix,
        "connected to the broker"
    );
    daemon.connection.send_replace(Some(connection.clone()));
    let declare_at_reloads = async {
        loop {
            let _ = reloads.changed().await;
            if let Err(problem) = connection.declare_all(&daemon.layout()).await {
                tracing::error!("{problem}");
            }
        }
    };
    let error = tokio::select! {
        biased;
        error = connection.lost() => error,
        error = daemon.lease.keep(lock) => error,
        never = declare_at_reloads => never,
    };
    daemon.connection.send_replace(None);
    match error {
        Error::Locked | Error::LockedByOldVersion => {
            error.problem(&format!("keep the prefix {:?}", daemon.prefix))
        }
        _ => error.problem(&format!("stay connected to the broker at {}", connection.node)),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    Start,
    Reload,
}

/// Starts a consumer for each queue that has none. One whose source is removed ends by itself.
pub fn start_consumers(daemon: &Arc<Daemon>, occasion: Occasion) {
    let sources: Vec<_> = daemon
        .settings()
        .config
        .sources
        .iter()
        .map(|source| (source.queue.clone(), false))
        .collect();
    for (queue, is_due) in sources.into_iter().chain([(daemon.layout().name(OwnQueue::DUE), true)])
    {
        locked(&daemon.consumers).entry(queue.clone()).or_insert_with(|| {
            let fault = Fault::new(&format!("queue {queue:?} can be consumed again"));
            // Work on messages that went back with a closed channel also takes places.
            let places = Arc::new(Semaphore::new(2 * usize::from(daemon.prefetch)));
            tokio::spawn(
                QueueReader {
                    daemon: daemon.clone(),
                    queue,
                    is_due,
                    fault: fault.clone(),
                    places,
                    warned_of_transient: false,
                    is_starting: occasion == Occasion::Start,
                }
                .run(),
            );
            ConsumerStatus { fault, consuming: false, warnings: Vec::new() }
        });
    }
}

struct QueueReader {
    daemon: Arc<Daemon>,
    queue: String,
    is_due: bool,
    fault: Fault,
    places: Arc<Semaphore>,
    warned_of_transient: bool,
    /// The queue is one of those that the daemon started with, and has not been consumed yet.
    is_starting: bool,
}

enum Stop {
    Broker(Error),
    OwnFault(Fault),
    NoLongerWanted,
}

impl QueueReader {
    async fn run(mut self) {
        let daemon = self.daemon.clone();
        let mut backoff = Backoff::default();
        let mut stop = None;
        loop {
            let (connection, mut consumer) = tokio::select! {
                biased;
                () = self.no_longer_wanted() => break,
                started = self.start_after(stop.take(), &mut backoff) => started,
            };
            let since = Instant::now();
            self.is_starting = false;
            self.set_consuming(true);
            let ended = self.read(&connection, &mut consumer).await;
            self.set_consuming(false);
            if matches!(ended, Stop::NoLongerWanted) {
                consumer.cancel().await;
                self.finish_started_messages().await;
            }
            consumer.close().await;
            backoff = if since.elapsed() > STABLE_AFTER { Backoff::default() } else { backoff };
            stop = Some((connection, ended));
        }
        locked(&daemon.consumers).remove(&self.queue);
    }

    async fn start_after(
        &self,
        mut stop: Option<(Arc<Connection>, Stop)>,
        backoff: &mut Backoff,
    ) -> (Arc<Connection>, Consumer) {
        loop {
            match stop {
                Some((connection, Stop::Broker(error))) => {
                    // A lost connection has a log line of its own.
                    if connection.is_open() && !matches!(error, Error::Lost(_) | Error::Silent) {
                        let action = format!(
                            "consume queue {:?} on vhost {:?}",
                            self.queue, connection.vhost
                        );
                        self.fault.raise(if self.is_due {
                            error.own_queue_problem(&action)
                        } else {
                            error.problem(&action)
                        });
                    }
                    backoff.wait().await;
                }
                Some((_, Stop::OwnFault(fault))) => fault.over().await,
                _ => {}
            }
            // The probe: it returns when the log has committed all that was waiting.
            self.daemon.log.write(|_| Ok(())).await;
            let connection = self.daemon.connected().await;
            match self.is_usable(&connection).await {
                Ok(true) => {}
                Ok(false) => {
                    stop = None;
                    backoff.wait().await;
                    continue;
                }
                Err(error) => {
                    stop = Some((connection, Stop::Broker(error)));
                    continue;
                }
            }
            match self.start(&connection).await {
                Ok(consumer) => return (connection, consumer),
                Err(error) => stop = Some((connection, Stop::Broker(error))),
            }
        }
    }

    /// Reports how a source queue can lose messages. Only a stream is refused.
    async fn is_usable(&self, connection: &Connection) -> Result<bool, Error> {
        if self.is_due {
            return Ok(true);
        }
        let flaws = connection.source_flaws(&self.queue).await?;
        if flaws.contains(&SourceFlaw::Stream) {
            let problem = SourceFlaw::Stream.problem(&self.queue);
            if self.is_starting {
                self.daemon.refusal.send_replace(Some(problem));
            } else {
                self.fault.raise(problem);
            }
            return Ok(false);
        }
        let warnings: Vec<_> =
            flaws.iter().map(|flaw| flaw.problem(&self.queue).to_string()).collect();
        if let Some(status) = locked(&self.daemon.consumers).get_mut(&self.queue)
            && status.warnings != warnings
        {
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            status.warnings = warnings;
        }
        Ok(true)
    }

    /// Consumes first and declares only what is missing: the user's queue may have any arguments,
    /// and we may have no right but to read it.
    async fn start(&self, connection: &Connection) -> Result<Consumer, Error> {
        let consume =
            || Consumer::start(connection, &self.queue, self.is_due, self.daemon.prefetch);
        let may_create =
            self.daemon.settings().config.source(&self.queue).is_some_and(|source| source.declare);
        match consume().await {
            Err(Error::NotFound) if self.is_due => {
                connection.declare_own(&self.daemon.layout(), OwnQueue::DUE).await?
            }
            Err(Error::NotFound) if may_create => connection.create_source(&self.queue).await?,
            started => return started,
        }
        consume().await
    }

    async fn read(&mut self, connection: &Connection, consumer: &mut Consumer) -> Stop {
        let daemon = self.daemon.clone();
        let queue = self.queue.clone();
        let is_due = self.is_due;
        tokio::select! {
            () = no_longer_wanted(&daemon, &queue, is_due) => Stop::NoLongerWanted,
            error = connection.lost() => Stop::Broker(error),
            fault = lasting_fault(&daemon, is_due) => {
                tracing::warn!("giving the messages of queue {queue:?} back to the broker until the fault is over");
                Stop::OwnFault(fault)
            }
            error = self.spawn_handlers(consumer) => Stop::Broker(error),
        }
    }

    async fn spawn_handlers(&mut self, consumer: &mut Consumer) -> Error {
        loop {
            let place = self.places.clone().acquire_owned().await;
            let (message, ack_handle) = match consumer.next().await {
                Ok(delivered) => delivered,
                Err(error) => return error,
            };
            if !message.persistent
                && !self.is_due
                && !std::mem::replace(&mut self.warned_of_transient, true)
            {
                tracing::warn!(
                    "queue {:?} has a transient message, which a broker restart would lose; hint: publish with delivery_mode 2 to a durable queue",
                    self.queue
                );
            }
            let daemon = self.daemon.clone();
            let is_due = self.is_due;
            self.daemon.spawn_tracked(async move {
                pipeline::handle(daemon, message, is_due, ack_handle).await;
                drop(place);
            });
        }
    }

    async fn no_longer_wanted(&self) {
        no_longer_wanted(&self.daemon, &self.queue, self.is_due).await;
    }

    async fn finish_started_messages(&self) {
        tokio::select! {
            _ = self.places.acquire_many(2 * u32::from(self.daemon.prefetch)) => {}
            () = self.daemon.reached(Phase::Closing) => {}
        }
    }

    fn set_consuming(&self, consuming: bool) {
        locked(&self.daemon.consumers)
            .entry(self.queue.clone())
            .and_modify(|status| status.consuming = consuming);
        if consuming {
            self.fault.clear();
            tracing::info!(queue = self.queue, "consuming");
        }
    }
}

/// Resolves at a shutdown, or when a reload removes the source.
async fn no_longer_wanted(daemon: &Daemon, queue: &str, is_due: bool) {
    let mut settings = daemon.settings.subscribe();
    tokio::select! {
        () = daemon.reached(Phase::Draining) => {}
        _ = settings.wait_for(|settings| !is_due && settings.config.source(queue).is_none()) => {}
    }
}

async fn lasting_fault(daemon: &Daemon, is_due: bool) -> Fault {
    tokio::select! {
        _ = daemon.log.fault.lasted(MAX_LOG_FAULT_WAIT) => daemon.log.fault.clone(),
        // Draining the due queue may be the very thing that lets a publish through.
        _ = daemon.publisher.fault.lasted(MAX_PUBLISH_FAULT_WAIT), if !is_due => daemon.publisher.fault.clone(),
    }
}
