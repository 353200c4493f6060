//! Makes the daemon's parts, and hands each the others that it uses.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::watch;

use super::systemd;
use crate::audit::{self, Log};
use crate::broker::{BrokerNodes, Publisher, QueueLayout};
use crate::config::Config;
use crate::engine::{
    self, Consumers, CurrentSettings, Delivering, Network, Occasion, Readiness, Session, Settings,
    Shutdown,
};
use crate::error::Problem;
use crate::web::admin::{self, AdminState};

/// What a reload or a stop has to reach. No part is ever handed this.
pub struct Parts {
    pub settings: CurrentSettings,
    pub log: Log,
    pub publisher: Publisher,
    pub session: Arc<Session>,
    pub delivering: Delivering,
    pub consumers: Arc<Consumers>,
    pub readiness: Arc<Readiness>,
    pub shutdown: Shutdown,
}

impl Parts {
    pub async fn new(config: Config) -> Result<Self, Problem> {
        let nodes = BrokerNodes::new(&config.broker)?;
        let settings = CurrentSettings::new(Settings::new(config)?);
        let first = settings.get();
        first.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        let log = open_log(&first.config.audit.path)?;
        let shutdown = Shutdown::default();

        let publisher = Publisher::start(nodes.clone(), QueueLayout::of(&first.config));
        let session = Arc::new(Session::new(nodes, settings.clone()));
        let network = Network::new();
        let faults = vec![log.fault.clone(), publisher.fault.clone(), network.fault.clone()];
        let delivering = Delivering::new(
            settings.clone(),
            log.clone(),
            publisher.clone(),
            Box::new(network),
            session.lease.clone(),
            shutdown.clone(),
        );
        let consumers = Arc::new(Consumers {
            settings: settings.clone(),
            session: session.clone(),
            pipeline: delivering.pipeline.clone(),
            log: log.clone(),
            publish_fault: publisher.fault.clone(),
            shutdown: shutdown.clone(),
            prefetch: first.config.broker.prefetch,
            statuses: Mutex::default(),
            refusal: watch::Sender::new(None),
        });
        let readiness = Arc::new(Readiness {
            session: session.clone(),
            consumers: consumers.clone(),
            shutdown: shutdown.clone(),
            faults,
        });
        if let Some(table) = &first.config.admin {
            let state = AdminState {
                settings: settings.clone(),
                log: log.clone(),
                session: session.clone(),
                dispatcher: delivering.dispatcher.clone(),
                readiness: readiness.clone(),
                metrics: delivering.metrics.clone(),
                reads: admin::LogReads::new(&first.config.audit.path),
                on_loopback: table.listen.ip().is_loopback(),
            };
            admin::start(table.listen, state).await?;
        }
        Ok(Self { settings, log, publisher, session, delivering, consumers, readiness, shutdown })
    }

    /// To be called once the log is ours.
    pub async fn start_work(&self) {
        let Self { settings, log, session, delivering, consumers, shutdown, .. } = self;
        delivering.maintenance.start().await;
        shutdown.spawn(engine::prune_forever(log.clone(), settings.clone(), shutdown.clone()));
        let pipeline = delivering.pipeline.clone();
        tokio::spawn(engine::recover_backlogs(log.clone(), session.clone(), pipeline));
        consumers.start_missing(Occasion::Start);
    }
}

fn open_log(path: &Path) -> Result<Log, Problem> {
    if !audit::needs_migration(path) {
        return Log::open(path);
    }
    tracing::info!("upgrading the audit log to a new format; stopping now leaves it as it was");
    let started = Instant::now();
    let log = systemd::with_more_time("Upgrading the audit log", || Log::open(path))?;
    tracing::info!(took_ms = started.elapsed().as_millis() as u64, "upgraded the audit log");
    Ok(log)
}
