//! Makes the parts that last as long as the daemon, and hands each the others that it uses.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::systemd;
use crate::broker::BrokerNodes;
use crate::cluster::ClusterStatus;
use crate::config::Config;
use crate::engine::features::erasure::scrub::scrub_forever;
use crate::engine::{CurrentSettings, Engine, Metrics, Session, Settings};
use crate::error::Problem;
use crate::manage::commands::server::Server;
use crate::manage::owners::owner::Owners;
use crate::manage::{Manager, Monitor, Reloader, Role, SharedRegistry};
use crate::registry::{self, rescue};
use crate::store::{self, Log, ReaderPool};
use crate::web::admin::{self, AdminState};
use crate::web::portal;

const OPERATORS_READS_AT_ONCE: usize = 2;
/// Longer than the longest test.
const MAX_WAIT_FOR_COMMAND: Duration = Duration::from_secs(150);

/// What a reload or a stop has to reach. No part is ever handed this.
#[derive(Clone)]
pub struct Parts {
    pub monitor: Arc<Monitor>,
    pub registry: SharedRegistry,
    /// The daemon has started without the registry's endpoints.
    pub lacks_registry: bool,
}

impl Parts {
    /// To be called with the log's lock.
    pub fn new(config: Config) -> Result<Self, Problem> {
        let nodes = BrokerNodes::new(&config.broker)?;
        let cluster = config.cluster.as_ref().map(ClusterStatus::new).transpose()?;
        if !config.dry_run && rescue::adopt_saved_endpoints(&config.registry.path)? {
            tracing::warn!(
                "the registry's file was lost, so the endpoints that the last daemon saved are in its place; all links have ended"
            );
        }
        // The cluster may have a new key, which its copy of the registry does not have yet.
        let may_catch_up = cluster.is_some() && registry::is_in_cluster(&config.registry.path);
        let fallback = may_catch_up.then(|| config.clone());
        let settings = Settings::new(config);
        let lacks_registry = settings.is_err();
        let settings = CurrentSettings::new(match (settings, fallback) {
            (Err(_), Some(config)) => Settings::without_registry(config)?,
            (settings, _) => settings?,
        });
        let config = settings.get().config.clone();
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let role = Role::new(cluster.map(Arc::new));
        let registry = SharedRegistry::new(settings.clone(), role.clone());
        let monitor = Arc::new(Monitor {
            session: Arc::new(Session::new(nodes, settings.clone())),
            reloader: Reloader::new(registry.clone()),
            readers: ReaderPool::new(&config.audit.path, OPERATORS_READS_AT_ONCE),
            metrics: Metrics::new(),
            settings,
            role,
        });
        Ok(Self { monitor, registry, lacks_registry })
    }

    pub fn config(&self) -> Arc<Config> {
        self.monitor.settings.get().config.clone()
    }

    /// From now on, changes go to this engine.
    pub fn add_engine(&self, log: Log) -> Arc<Engine> {
        let Monitor { settings, session, metrics, role, .. } = &*self.monitor;
        let lost_file = self.registry.lost_file.clone();
        let engine = Arc::new(Engine::new(
            settings.clone(),
            session.clone(),
            log,
            metrics.clone(),
            lost_file,
        ));
        role.set_engine(Some(engine.clone()));
        engine
    }

    pub async fn start_engine(&self, engine: &Engine) -> Result<(), Problem> {
        engine.start().await?;
        tokio::spawn(self.registry.clone().watch_forever(engine.committer().clone()));
        Ok(())
    }

    pub fn announce_stop(&self) {
        systemd::stopping();
        tracing::info!(open_requests = self.monitor.open_requests(), "stopping");
    }

    pub async fn start_listeners(&self) -> Result<(), Problem> {
        let config = self.config();
        let manager = self.manager();
        let mut portal = None;
        if let Some(table) = &config.portal {
            portal =
                Some(portal::start(table.listen, Owners::new(manager.clone(), &config)).await?);
        }
        if let Some(table) = &config.admin {
            let on_loopback = table.listen.ip().is_loopback();
            let state = AdminState { manager, monitor: self.monitor.clone(), portal, on_loopback };
            admin::start(table.listen, state).await?;
        }
        Ok(())
    }

    pub fn start_scrubbing(&self) -> Result<(), Problem> {
        let log = self.monitor.readers.path.clone();
        let thread = std::thread::Builder::new().name("scrub".into());
        thread.spawn(move || scrub_forever(&log)).map(drop).map_err(|error| {
            Problem::new(format!("cannot start a thread: {error}"), "check the limit on threads")
        })
    }

    pub fn answer_commands(&self, lock: File) {
        let server = Server { manager: self.manager(), monitor: self.monitor.clone() };
        tokio::spawn(server.serve_forever(lock));
    }

    fn manager(&self) -> Manager {
        Manager::new(self.registry.clone(), self.monitor.readers.clone())
    }
}

/// Waits for a command that is writing to the log, since that began while no daemon ran.
pub fn lock_log(path: &Path) -> Result<File, Problem> {
    let deadline = Instant::now() + MAX_WAIT_FOR_COMMAND;
    let mut lock = store::lock(path);
    if let Err(store::Error::InUseByCommand) = lock {
        tracing::info!("waiting for a command that is writing to the audit log");
        systemd::with_more_time("Waiting for a command", || {
            while matches!(lock, Err(store::Error::InUseByCommand)) && Instant::now() < deadline {
                lock = store::lock(path);
            }
        });
    }
    lock.map_err(|error| error.problem("use", path))
}

pub fn open_log(path: &Path) -> Result<Log, Problem> {
    if !store::needs_migration(path) {
        return Log::open(path);
    }
    tracing::info!("upgrading the audit log to a new format; stopping now leaves it as it was");
    let started = Instant::now();
    let log = systemd::with_more_time("Upgrading the audit log", || Log::open(path))?;
    // If a fault has stopped the upgrade, the writer reports that and tries again.
    if !store::needs_migration(path) {
        tracing::info!(took_ms = started.elapsed().as_millis() as u64, "upgraded the audit log");
    }
    Ok(log)
}
