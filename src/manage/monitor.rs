//! What the running daemon says of itself, to `hookhop status`, the page and the metrics.

use std::sync::Arc;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::{family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

use super::Reloader;
use super::overview::{self, DaemonView, Overview, Summary};
use crate::engine::{CurrentSettings, Dispatcher, Metrics, Readiness};
use crate::error::Problem;
use crate::fault::Fault;
use crate::store::ReaderPool;
use crate::time::UnixMillis;

pub struct Monitor {
    pub settings: CurrentSettings,
    pub readiness: Arc<Readiness>,
    pub reloader: Arc<Reloader>,
    pub readers: ReaderPool,
    pub metrics: Metrics,
    pub dispatcher: Arc<Dispatcher>,
    pub log_fault: Fault,
}

impl Monitor {
    pub async fn overview(&self) -> Result<Overview, Problem> {
        let settings = self.settings.get();
        let session = &self.readiness.session;
        let connection = session.connection();
        let layout = session.layout();
        let queues = overview::queues(connection.as_deref(), &settings.config, &layout);
        let current = settings.clone();
        let from_log =
            self.readers.read(move |reader| Overview::read(Some(reader), Some(&current.config)));
        let (from_log, queues) = tokio::join!(from_log, queues);
        let Overview { summary, endpoints } = from_log?;
        Ok(Overview { summary: Summary { daemon: self.daemon(), queues, ..summary }, endpoints })
    }

    /// In Prometheus's text format. If the log cannot be read, its gauges are left out.
    pub async fn metrics(&self) -> String {
        let overview = self.overview().await;
        let mut registry = self.metrics.registry();
        let mut gauge = |name: &str, help: &str, value: i64| {
            let gauge = Gauge::<i64>::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        };
        let is_connected = self.readiness.session.connection().is_some().into();
        gauge("broker_up", "1 while connected to the broker and holding the prefix", is_connected);
        let log_up = self.log_fault.problem().is_none().into();
        gauge("log_up", "1 while the audit log can be written", log_up);
        let is_ready = self.readiness.not_ready_reasons().is_empty().into();
        gauge("ready", "1 while every queue is consumed and there is no fault", is_ready);
        let config_ok = self.reloader.error().is_none().into();
        gauge("config_ok", "0 from a reload that failed until one succeeds", config_ok);
        gauge("open_requests", "Requests in flight", self.dispatcher.open_requests() as i64);
        if let Ok(Overview { summary: overview, .. }) = overview {
            let age = overview.oldest_unfinished_at.map(|at| UnixMillis::now().since(at.0));
            let help = "Age of the oldest delivery that is not terminal";
            gauge("oldest_unfinished_age_seconds", help, age.unwrap_or_default().as_secs() as i64);
            add_counts(&mut registry, overview);
        }
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = prometheus_text::encode(&mut text, &registry);
        text
    }

    fn daemon(&self) -> DaemonView {
        let obstacles = self.readiness.not_ready_reasons();
        DaemonView {
            running: true,
            ready: Some(obstacles.is_empty()),
            dry_run: self.settings.get().config.dry_run,
            obstacles,
            config_error: self.reloader.error().map(|problem| problem.to_string()),
            warnings: [self.readiness.consumers.warnings(), self.reloader.warnings()].concat(),
        }
    }
}

fn add_counts(registry: &mut Registry, overview: Summary) {
    let depth = |queue: overview::Queue| Some((queue.name, queue.messages?.into()));
    let depths = overview.queues.into_iter().filter_map(depth).collect();
    for (name, help, label, values) in [
        ("queue_messages", "Messages waiting in each queue", "queue", depths),
        ("deliveries", "Deliveries in the log, by status", "status", overview.counts),
        ("endpoints", "Endpoints, by state", "state", overview.endpoint_counts),
    ] {
        let family = Family::<[(&str, String); 1], Gauge>::default();
        for (labelled, value) in values {
            family.get_or_create(&[(label, labelled)]).set(value);
        }
        registry.register(name, help, family);
    }
}
