//! Makes the daemon's parts, and hands each the others that it uses.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio::sync::watch;

use super::systemd;
use crate::broker::{BrokerNodes, Publisher, QueueLayout};
use crate::config::Config;
use crate::engine::{
    self, Consumers, CurrentSettings, DeliveryParts, Network, Readiness, Session, Settings,
    Shutdown, StartOrReload,
};
use crate::error::Problem;
use crate::manage::owner::Owners;
use crate::manage::{Manager, Monitor, Reloader, SharedRegistry, control};
use crate::registry::rescue;
use crate::store::{self, Log, LogUse, ReaderPool};
use crate::web::admin::{self, AdminState};
use crate::web::portal;

const OPERATORS_READS_AT_ONCE: usize = 2;

/// What a reload or a stop has to reach. No part is ever handed this.
pub struct Parts {
    pub log: Log,
    pub publisher: Publisher,
    pub delivery: DeliveryParts,
    pub monitor: Arc<Monitor>,
    pub registry: SharedRegistry,
    pub shutdown: Shutdown,
}

impl Parts {
    pub async fn new(config: Config) -> Result<Self, Problem> {
        let nodes = BrokerNodes::new(&config.broker)?;
        if !config.dry_run
            && !store::has_daemon(&config.audit.path)
            && rescue::adopt_saved_endpoints(&config.registry.path)?
        {
            tracing::warn!(
                "the registry's file was lost, so the endpoints that the last daemon saved are in its place; all links have ended"
            );
        }
        let settings = CurrentSettings::new(Settings::new(config)?);
        let first = settings.get();
        first.config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        let log = open_log(&first.config.audit.path)?;
        let shutdown = Shutdown::default();

        let publisher = Publisher::start(nodes.clone(), QueueLayout::of(&first.config));
        let session = Arc::new(Session::new(nodes, settings.clone()));
        let network = Network::new();
        let registry = SharedRegistry::new(settings.clone());
        let faults = [&log.fault, &publisher.fault, &network.fault, &registry.lost_file];
        let faults = faults.map(Clone::clone).into();
        let delivery = DeliveryParts::new(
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
            pipeline: delivery.pipeline.clone(),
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
        let reloader = Arc::new(Reloader::new(registry.clone(), consumers.clone()));
        let readers = ReaderPool::new(&first.config.audit.path, OPERATORS_READS_AT_ONCE);
        let monitor = Arc::new(Monitor {
            settings: settings.clone(),
            readiness,
            reloader,
            readers,
            metrics: delivery.metrics.clone(),
            dispatcher: delivery.dispatcher.clone(),
            log_fault: log.fault.clone(),
        });
        let mut manager =
            Manager::in_daemon(registry.clone(), log.clone(), monitor.readers.clone());
        manager.rival = Some(session.rival.clone());
        let mut portal = None;
        if let Some(table) = &first.config.portal {
            let owners = Owners::new(manager.clone(), &first.config);
            portal = Some(portal::start(table.listen, owners).await?);
        }
        if let Some(table) = &first.config.admin {
            let on_loopback = table.listen.ip().is_loopback();
            let state = AdminState { manager, monitor: monitor.clone(), portal, on_loopback };
            admin::start(table.listen, state).await?;
        }
        Ok(Self { log, publisher, delivery, monitor, registry, shutdown })
    }

    /// To be called once the log is ours.
    pub async fn start_work(&self) -> Result<(), Problem> {
        let Self { log, delivery, monitor, shutdown, .. } = self;
        let Readiness { session, consumers, .. } = &*monitor.readiness;
        let settings = &monitor.settings;
        let config = &settings.get().config;
        if let Err(error) =
            control::listen(&config.audit.path, self.monitor.clone(), self.registry.clone())
        {
            tracing::warn!("`hookhop reload` cannot reach this daemon, so use SIGHUP: {error}");
        }
        claim_log(log, config).await?;
        delivery.maintenance.start().await;
        tokio::spawn(self.registry.clone().watch_forever(log.clone()));
        shutdown.spawn(engine::prune_forever(log.clone(), settings.clone(), shutdown.clone()));
        if config.dry_run {
            tracing::warn!(
                "this is a dry run: it sends nothing, and it removes the messages that it reads from their queues"
            );
        } else {
            tokio::spawn(engine::recover_backlogs(
                log.clone(),
                session.clone(),
                delivery.pipeline.clone(),
            ));
        }
        consumers.start_missing(StartOrReload::Start);
        Ok(())
    }
}

/// A dry run's rows could be replayed by mistake, and a dry run would skip real ones.
async fn claim_log(log: &Log, config: &Config) -> Result<(), Problem> {
    let wanted = if config.dry_run { LogUse::DryRun } else { LogUse::Real };
    let what = match log.write(move |tx| tx.claim_for(wanted)).await {
        found if found == wanted => return Ok(()),
        LogUse::DryRun => "is a dry run's",
        LogUse::Real => "has real deliveries",
    };
    let what = format!("the audit log {} {what}", config.audit.path.display());
    Err(Problem::config(what, "give the dry run a config with an audit.path of its own"))
}

fn open_log(path: &Path) -> Result<Log, Problem> {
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
