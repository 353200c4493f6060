//! Makes the daemon's parts, and hands each the others that it uses.

use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use crate::audit::Log;
use crate::broker::{BrokerNodes, Publisher, QueueLayout};
use crate::config::Config;
use crate::engine::{
    Consumers, CurrentSettings, Dispatcher, Metrics, Occasion, Pipeline, Readiness, Session,
    Settings, Shutdown, maintenance, recall,
};
use crate::error::Problem;
use crate::web::admin::{self, AdminState};

/// What a reload or a stop has to reach. No part is ever handed this.
pub struct Parts {
    pub settings: CurrentSettings,
    pub log: Log,
    pub publisher: Publisher,
    pub session: Arc<Session>,
    pub dispatcher: Arc<Dispatcher>,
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

        let log = Log::open(&first.config.audit.path)?;
        let shutdown = Shutdown::default();
        let metrics = Metrics::new();
        let publisher = Publisher::start(nodes.clone(), QueueLayout::of(&first.config));
        let session = Arc::new(Session::new(nodes, settings.clone()));
        let dispatcher = Dispatcher::start(first.shared_limits());
        let pipeline = Arc::new(Pipeline {
            settings: settings.clone(),
            log: log.clone(),
            publisher: publisher.clone(),
            dispatcher: dispatcher.clone(),
            metrics: metrics.clone(),
            lease: session.lease.clone(),
            shutdown: shutdown.clone(),
            claims: Default::default(),
            alerts: Mutex::default(),
        });
        let consumers = Arc::new(Consumers {
            settings: settings.clone(),
            session: session.clone(),
            pipeline,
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
            faults: vec![log.fault.clone(), publisher.fault.clone()],
        });
        if let Some(table) = &first.config.admin {
            let state = AdminState {
                settings: settings.clone(),
                log: log.clone(),
                publisher: publisher.clone(),
                session: session.clone(),
                dispatcher: dispatcher.clone(),
                readiness: readiness.clone(),
                metrics,
                reads: admin::LogReads::new(&first.config.audit.path),
                on_loopback: table.listen.ip().is_loopback(),
            };
            admin::start(table.listen, state).await?;
        }
        Ok(Self { settings, log, publisher, session, dispatcher, consumers, readiness, shutdown })
    }

    /// To be called once the log is ours.
    pub fn start_work(&self) {
        let Self { settings, log, session, dispatcher, consumers, shutdown, .. } = self;
        tokio::spawn(maintenance::run_maintenance(
            log.clone(),
            settings.clone(),
            dispatcher.clone(),
        ));
        tokio::spawn(maintenance::prune_forever(log.clone(), settings.clone(), shutdown.clone()));
        tokio::spawn(recall::recall_forever(consumers.pipeline.clone(), session.clone()));
        tokio::spawn(recall::rescue_forever(consumers.pipeline.clone(), session.clone()));
        consumers.start_missing(Occasion::Start);
    }
}
