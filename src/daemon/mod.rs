//! Joins the parts into a running daemon. `pipeline` is a message's path from bytes to ack.

mod attempt;
mod claims;
mod dispatcher;
mod intake;
mod lease;
mod ledger;
pub mod logging;
mod metrics;
pub mod operator;
pub mod overview;
mod pipeline;
mod reentry;
mod session;
mod settings;
mod signals;
mod systemd;
mod upkeep;

use std::collections::BTreeMap;
use std::fs::File;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

pub use settings::Settings;
pub use signals::Signals;

use crate::audit::{self, Log};
use crate::broker::{BrokerNodes, Connection, Publisher, QueueLayout};
use crate::config::{Config, Secrets};
use crate::delivery::alert::AlertLimiter;
use crate::fault::{Backoff, Fault};
use crate::problem::Problem;
use claims::Claims;
use dispatcher::Dispatcher;
use metrics::Metrics;
use signals::Signal;

/// Longer than the longest request timeout.
const DRAIN_LIMIT: Duration = Duration::from_secs(65);
/// Once no request is open, only the log and the broker are waited for.
const SETTLE_LIMIT: Duration = Duration::from_secs(3);

pub struct Daemon {
    settings: watch::Sender<Arc<Settings>>,
    pub log: Log,
    pub publisher: Publisher,
    pub metrics: Metrics,
    nodes: BrokerNodes,
    /// The broker and the prefix that it started with. A reload does not change them.
    prefix: Arc<str>,
    prefetch: u16,
    pub log_path: std::path::PathBuf,
    claims: Claims,
    dispatcher: Arc<Dispatcher>,
    alerts: Mutex<AlertLimiter>,
    /// The consuming connection, while it is up and holds the prefix.
    connection: watch::Sender<Option<Arc<Connection>>>,
    lease: lease::Lease,
    /// Why the daemon will not run with its config, found once it reached the broker.
    refusal: watch::Sender<Option<Problem>>,
    broker_fault: Fault,
    consumers: Mutex<BTreeMap<String, session::ConsumerStatus>>,
    phase: watch::Sender<Phase>,
    tasks: AtomicUsize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd)]
enum Phase {
    Running,
    Draining,
    Closing,
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Daemon {
    pub fn new(config: Config) -> Result<Arc<Self>, Problem> {
        let nodes = BrokerNodes::new(&config.broker)?;
        let settings = Settings::new(config)?;
        let config = &settings.config;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let prefix: Arc<str> = config.broker.prefix.as_str().into();
        Ok(Arc::new(Self {
            log: Log::open(&config.audit.path)?,
            log_path: config.audit.path.clone(),
            publisher: Publisher::start(nodes.clone(), QueueLayout::of(config)),
            metrics: Metrics::new(),
            claims: Claims::default(),
            dispatcher: Dispatcher::start(settings.caps()),
            alerts: Mutex::default(),
            connection: watch::Sender::new(None),
            lease: lease::Lease::new(nodes.lease_span()),
            refusal: watch::Sender::new(None),
            broker_fault: Fault::new("the broker is back"),
            consumers: Mutex::default(),
            phase: watch::Sender::new(Phase::Running),
            tasks: AtomicUsize::new(0),
            prefetch: config.broker.prefetch,
            prefix,
            nodes,
            settings: watch::Sender::new(Arc::new(settings)),
        }))
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    pub fn layout(&self) -> QueueLayout {
        QueueLayout {
            prefix: self.prefix.clone(),
            wait_delays: self.settings().config.wait_delays.clone(),
        }
    }

    pub fn connection(&self) -> Option<Arc<Connection>> {
        self.connection.borrow().clone()
    }

    /// Everything that keeps the daemon from its work just now. Empty when it is ready.
    pub fn not_ready_reasons(&self) -> Vec<String> {
        let mut found: Vec<_> = [&self.broker_fault, &self.log.fault, &self.publisher.fault]
            .iter()
            .filter_map(|fault| fault.problem())
            .map(|problem| problem.what)
            .collect();
        if found.is_empty() {
            found.extend(
                locked(&self.consumers)
                    .iter()
                    .filter_map(|(queue, status)| status.not_ready_reason(queue)),
            );
        }
        match *self.phase.borrow() {
            Phase::Running if found.is_empty() && self.connection().is_none() => {
                vec!["connecting to the broker".into()]
            }
            Phase::Running => found,
            _ => vec!["shutting down".into()],
        }
    }

    /// What may lose events, though the daemon works.
    pub fn warnings(&self) -> Vec<String> {
        locked(&self.consumers).values().flat_map(|status| status.warnings.clone()).collect()
    }

    /// Runs until SIGTERM or SIGINT.
    pub async fn run(self: &Arc<Self>, mut signals: Signals) -> Result<(), Problem> {
        let work = async {
            let _lock = self.lock_log().await?;
            tokio::spawn(upkeep::run_maintenance(self.clone()));
            tokio::spawn(upkeep::prune_forever(self.clone()));
            tokio::spawn(reentry::recall_forever(self.clone()));
            tokio::spawn(reentry::rescue_forever(self.clone()));
            session::start_consumers(self, session::Occasion::Start);
            session::stay_connected(self).await
        };
        let commands = async {
            systemd::ready();
            tokio::spawn(systemd::report_forever(self.clone()));
            let mut refusal = self.refusal.subscribe();
            loop {
                tokio::select! {
                    signal = signals.next() => match signal {
                        Signal::Reload => self.reload().await,
                        Signal::Stop => break,
                    },
                    _ = refusal.changed() => break,
                }
            }
            self.drain().await;
        };
        tokio::select! {
            problem = work => problem,
            () = commands => self.refusal.borrow().clone().map_or(Ok(()), Err),
        }
    }

    async fn lock_log(&self) -> Result<File, Problem> {
        let mut backoff = Backoff::default();
        loop {
            match audit::lock(&self.log_path) {
                Ok(lock) => return Ok(lock),
                Err(error) if error.is_temporary() => {
                    self.log.fault.raise(error.problem("write", &self.log_path))
                }
                Err(error) => return Err(error.problem("use", &self.log_path)),
            }
            backoff.wait().await;
        }
    }

    async fn reload(self: &Arc<Self>) {
        systemd::reloading();
        let old = self.settings();
        let path = old.config.path.clone();
        match audit::blocking(move || Settings::new(Config::load(&path, Secrets::Read)?)).await {
            Ok(new) => {
                new.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                new.needs_restart(&old).iter().for_each(|key| {
                    tracing::warn!("a change to {key} takes effect at the next restart")
                });
                let endpoints = new.config.endpoints.all().len();
                self.dispatcher.set_caps(new.caps());
                self.settings.send_replace(Arc::new(new));
                session::start_consumers(self, session::Occasion::Reload);
                tracing::info!(endpoints, "reloaded the config");
            }
            Err(problem) => tracing::error!("the old config stays in use: {problem}"),
        }
        systemd::ready();
    }

    /// Lets open requests finish and be recorded. Whatever has not started goes back to the broker.
    async fn drain(&self) {
        systemd::stopping();
        tracing::info!(open_requests = self.dispatcher.open_requests(), "stopping");
        self.phase.send_replace(Phase::Draining);
        self.dispatcher.clear();
        let until = async |limit: Duration, done: &dyn Fn() -> bool| {
            let deadline = Instant::now() + limit;
            while !done() && Instant::now() < deadline {
                sleep(Duration::from_millis(10)).await;
            }
        };
        until(DRAIN_LIMIT, &|| {
            self.dispatcher.open_requests() == 0 || self.log.fault.problem().is_some()
        })
        .await;
        until(SETTLE_LIMIT, &|| self.tasks.load(Relaxed) == 0).await;
        self.phase.send_replace(Phase::Closing);
        until(SETTLE_LIMIT, &|| locked(&self.consumers).is_empty()).await;
        if let Some(connection) = self.connection() {
            connection.close().await;
        }
        self.publisher.close().await;
        let _ = timeout(SETTLE_LIMIT, self.log.close()).await;
        tracing::info!("stopped");
    }

    /// Starts work that a shutdown waits for.
    fn spawn_tracked(self: &Arc<Self>, work: impl Future<Output = ()> + Send + 'static) {
        // Boxed, or the wrapper below would hold a second copy of a large future.
        let daemon = self.clone();
        let work = Box::pin(work);
        self.tasks.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            work.await;
            daemon.tasks.fetch_sub(1, Relaxed);
        });
    }

    fn is_running(&self) -> bool {
        *self.phase.borrow() == Phase::Running
    }

    async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }

    async fn connected(&self) -> Arc<Connection> {
        let mut watcher = self.connection.subscribe();
        loop {
            if let Some(connection) =
                watcher.borrow_and_update().clone().filter(|connection| connection.is_open())
            {
                return connection;
            }
            let _ = watcher.changed().await;
        }
    }
}
