//! Keeps the consuming connection up, and the prefix held.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};
use tokio_util::task::TaskTracker;

use super::generation::Generation;
use super::lease::Lease;
use super::rival::Rival;
use crate::broker::{BrokerNodes, Connection, Error, MAX_LEASE, PrefixLock, QueueLayout};
use crate::engine::CurrentSettings;
use crate::error::Problem;
use crate::fault::{Backoff, Fault};
use crate::store::Log;

pub struct Session {
    /// The broker and the prefix that the daemon started with. A reload does not change them.
    pub nodes: BrokerNodes,
    pub prefix: Arc<str>,
    settings: CurrentSettings,
    pub connection: watch::Sender<Option<Arc<Connection>>>,
    pub lease: Lease,
    pub rival: Rival,
    pub fault: Fault,
}

enum SessionEnd {
    /// The connection failed or ended, and a new one may do better.
    Lost(Problem),
    /// Another live daemon has the prefix, or has had it since our log did.
    Refused(Problem),
}

/// What the daemon knows of the prefix, from one connection to the next.
struct PrefixHistory {
    has_held_it: bool,
    generation: Generation,
}

impl Session {
    pub fn new(nodes: BrokerNodes, settings: CurrentSettings) -> Self {
        Self {
            prefix: settings.get().config.broker.prefix.as_str().into(),
            lease: Lease::new(nodes.safe_silence().min(MAX_LEASE)),
            rival: Rival::default(),
            connection: watch::Sender::new(None),
            fault: Fault::new("the broker is back"),
            nodes,
            settings,
        }
    }

    pub fn layout(&self) -> QueueLayout {
        let wait_delays = self.settings.get().config.wait_delays.clone();
        QueueLayout { prefix: self.prefix.clone(), wait_delays }
    }

    /// The connection, while it is up and holds the prefix.
    pub fn connection(&self) -> Option<Arc<Connection>> {
        self.connection.borrow().clone()
    }

    pub async fn connected(&self) -> Arc<Connection> {
        let mut watcher = self.connection.subscribe();
        loop {
            if let Some(connection) = watcher.borrow_and_update().clone()
                && connection.is_open()
            {
                return connection;
            }
            let _ = watcher.changed().await;
        }
    }

    /// Returns only when the prefix cannot be ours. `taken` is a lock that the caller has already.
    pub async fn stay_connected(
        &self,
        log: Log,
        tasks: &TaskTracker,
        mut taken: Option<PrefixLock>,
    ) -> Problem {
        let mut backoff = Backoff::default();
        let generation = Generation::new(log, &self.prefix);
        let mut history = PrefixHistory { has_held_it: taken.is_some(), generation };
        loop {
            let since = Instant::now();
            let lock = match taken.take() {
                Some(lock) => Ok(lock),
                None => self.connect().await.map(|it| PrefixLock::new(it, self.prefix.clone())),
            };
            let problem = match lock {
                Ok(lock) => match self.use_once(lock, &mut history).await {
                    SessionEnd::Lost(problem) => problem,
                    SessionEnd::Refused(problem) => return problem,
                },
                Err(problem) => problem,
            };
            if tasks.is_closed() {
                return std::future::pending().await;
            }
            self.rival.cannot_be_seen();
            self.fault.raise(problem);
            backoff.wait_after_run(since).await;
        }
    }

    /// Gives up the prefix, and with it every message that is not acked.
    pub async fn disconnect(&self) {
        self.lease.give_up();
        if let Some(connection) = self.connection.send_replace(None) {
            connection.close().await;
        }
    }

    pub async fn connect(&self) -> Result<Arc<Connection>, Problem> {
        self.nodes.connect("consumer").await.map(Arc::new)
    }

    async fn use_once(&self, mut lock: PrefixLock, history: &mut PrefixHistory) -> SessionEnd {
        let connection = lock.connection.clone();
        if self.settings.get().config.dry_run {
            return SessionEnd::Lost(self.serve_dry_run(connection).await);
        }
        let end = match self.take_prefix(&mut lock, history).await {
            Ok(()) => {
                history.has_held_it = true;
                self.rival.is_absent();
                self.serve(&connection, &mut lock, &mut history.generation).await
            }
            Err(failed) => failed,
        };
        self.lease.give_up();
        self.connection.send_replace(None);
        connection.close().await;
        end
    }

    /// A dry run sends nothing, so it needs neither the prefix nor its queues.
    async fn serve_dry_run(&self, connection: Arc<Connection>) -> Problem {
        self.rival.is_absent();
        self.fault.clear();
        self.connection.send_replace(Some(connection.clone()));
        let error = connection.lost().await;
        self.connection.send_replace(None);
        error.problem(&format!("stay connected to the broker at {}", connection.node))
    }

    /// The holder may be a daemon that is stopping, or a connection that the broker has not yet
    /// found dead, so it is waited for.
    async fn take_prefix(
        &self,
        lock: &mut PrefixLock,
        history: &mut PrefixHistory,
    ) -> Result<(), SessionEnd> {
        let action = format!("take the prefix {:?}", self.prefix);
        let deadline = Instant::now() + self.nodes.dead_connection_timeout();
        loop {
            let problem = match self.lease.renew(lock, &mut history.generation).await {
                Ok(()) => return Ok(()),
                Err(error @ Error::Locked) => error.problem(&action),
                Err(error @ Error::HeldByLaterLog) => {
                    return Err(SessionEnd::Refused(error.problem(&action)));
                }
                Err(error) => return Err(SessionEnd::Lost(error.problem(&action))),
            };
            self.rival.has_the_prefix();
            if !history.has_held_it && Instant::now() > deadline {
                let what = format!("another hookhop is running with the prefix {:?}", self.prefix);
                return Err(SessionEnd::Refused(Problem { what, ..problem }));
            }
            self.fault.raise(problem);
            // Jitter, so that two daemons that started together do not keep colliding.
            let jitter = u64::from(uuid::Uuid::new_v4().as_bytes()[0]);
            sleep(Duration::from_millis(300 + 2 * jitter)).await;
        }
    }

    async fn serve(
        &self,
        connection: &Arc<Connection>,
        lock: &mut PrefixLock,
        generation: &mut Generation,
    ) -> SessionEnd {
        let error = tokio::select! {
            biased;
            error = connection.lost() => error,
            error = self.lease.keep(lock, generation) => error,
            problem = self.keep_queues_declared(connection) => return SessionEnd::Lost(problem),
        };
        let keep_prefix = format!("keep the prefix {:?}", self.prefix);
        let stay_connected = format!("stay connected to the broker at {}", connection.node);
        match error {
            Error::HeldByLaterLog => SessionEnd::Refused(error.problem(&keep_prefix)),
            Error::Locked => {
                self.rival.has_the_prefix();
                SessionEnd::Lost(error.problem(&keep_prefix))
            }
            _ => SessionEnd::Lost(error.problem(&stay_connected)),
        }
    }

    /// Returns only if the queues cannot be declared at first.
    async fn keep_queues_declared(&self, connection: &Arc<Connection>) -> Problem {
        let mut reloads = self.settings.subscribe();
        if let Err(problem) = connection.declare_all(&self.layout()).await {
            return problem;
        }
        self.fault.clear();
        tracing::info!(
            node = connection.node,
            vhost = connection.vhost,
            prefix = &*self.prefix,
            "connected to the broker"
        );
        self.connection.send_replace(Some(connection.clone()));
        let mut declared = self.layout();
        loop {
            let _ = reloads.changed().await;
            if std::mem::replace(&mut declared, self.layout()) != declared
                && let Err(problem) = connection.declare_all(&self.layout()).await
            {
                tracing::error!("{problem}");
            }
        }
    }
}
