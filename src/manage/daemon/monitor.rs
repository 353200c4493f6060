//! What the running daemon says of itself, to `hookhop status`, the page and the metrics.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::encoding::prometheus_text;
use prometheus_client::metrics::{family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

use crate::cluster;
use crate::engine::{CurrentSettings, Metrics, Session};
use crate::error::Problem;
use crate::manage::overview::{self, ClusterRole, ClusterView, DaemonView, Overview, Summary};
use crate::manage::{Reloader, Role};
use crate::store::{Reader, ReaderPool};
use crate::time::UnixMillis;

pub struct Monitor {
    pub settings: CurrentSettings,
    pub role: Role,
    pub session: Arc<Session>,
    pub reloader: Reloader,
    pub readers: ReaderPool,
    pub metrics: Metrics,
}

impl Monitor {
    pub async fn overview(&self) -> Result<Overview, Problem> {
        let settings = self.settings.get();
        let connection = self.session.connection();
        let layout = self.session.layout();
        let queues = overview::queues(connection.as_deref(), &settings.config, &layout);
        let current = settings.clone();
        let from_log =
            self.readers.read(move |reader| Overview::read(Some(reader), Some(&current.config)));
        let (from_log, queues) = tokio::join!(from_log, queues);
        let Overview { summary, endpoints } = from_log?;
        Ok(Overview { summary: Summary { daemon: self.daemon(), queues, ..summary }, endpoints })
    }

    /// For the command: with the worst endpoints, and what each is owed.
    pub async fn status(&self, max_endpoints: usize) -> Result<Overview, Problem> {
        let mut overview = self.overview().await?;
        overview.endpoints.truncate(max_endpoints);
        let config = self.settings.get().config.clone();
        let count =
            move |reader: &Reader| overview.count_owed(reader, Some(&config)).map(|()| overview);
        self.readers.read(count).await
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
        let is_connected = self.session.connection().is_some().into();
        gauge(
            "broker_up",
            "1 while connected to the broker and, but on a standby, holding the prefix",
            is_connected,
        );
        let log_up = self.role.engine().is_none_or(|it| it.log.fault.problem().is_none()).into();
        gauge("log_up", "1 while the audit log can be written", log_up);
        let is_ready = self.not_ready_reasons().is_empty().into();
        gauge("ready", "1 while every queue is consumed and there is no fault", is_ready);
        let config_ok = self.reloader.error().is_none().into();
        gauge("config_ok", "0 from a reload that failed until one succeeds", config_ok);
        gauge("open_requests", "Requests in flight", self.open_requests() as i64);
        if let Some(cluster) = &self.role.cluster {
            gauge(
                "leader",
                "1 on the cluster's leader, and 0 on a standby",
                self.role.engine().is_some().into(),
            );
            let is_up = cluster.fault.problem().is_none().into();
            gauge("cluster_up", "1 while rows move between PostgreSQL and this machine", is_up);
            gauge(
                "standbys",
                "Standbys that PostgreSQL has heard from",
                cluster.members().standbys.len() as i64,
            );
        }
        if let Ok(Overview { summary: overview, .. }) = overview {
            let age = overview.oldest_unfinished_at.map(|at| UnixMillis::now().since(at.0));
            let help = "Age of the oldest delivery that is not terminal";
            gauge("oldest_unfinished_age_seconds", help, age.unwrap_or_default().as_secs() as i64);
            add_counts(&mut registry, overview);
        }
        if let Some(cluster) = &self.role.cluster {
            let lags = Family::<[(&str, String); 1], Gauge<f64, AtomicU64>>::default();
            for standby in cluster.members().standbys {
                lags.get_or_create(&[("standby", standby.name)]).set(standby.lag_seconds);
            }
            registry.register(
                "standby_lag_seconds",
                "How long each standby has lacked changes",
                lags,
            );
        }
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = prometheus_text::encode(&mut text, &registry);
        text
    }

    pub fn open_requests(&self) -> usize {
        self.role.engine().map_or(0, |engine| engine.dispatcher().open_requests())
    }

    /// Empty when the daemon is ready, which a standby never is.
    pub fn not_ready_reasons(&self) -> Vec<String> {
        let as_standby = self.role.refuse_on_standby().err().map(|refusal| refusal.problem.what);
        as_standby.into_iter().chain(self.obstacles()).collect()
    }

    /// What keeps the daemon from delivering, or a standby from taking over.
    pub fn obstacles(&self) -> Vec<String> {
        let cluster = self.role.cluster.iter();
        let may_not_send = self.role.replication().is_some_and(|it| !it.allows_requests());
        let of_cluster = cluster.flat_map(|it| {
            let fault = it.fault.problem().or_else(|| may_not_send.then(cluster::too_slow));
            [fault.map(|it| it.what), it.progress()]
        });
        let own = match self.role.engine() {
            Some(engine) => engine.readiness.not_ready_reasons(),
            None => self.session.fault.problem().map(|problem| problem.what).into_iter().collect(),
        };
        of_cluster.flatten().chain(own).collect()
    }

    pub fn cluster(&self) -> ClusterView {
        let Some(cluster) = &self.role.cluster else { return ClusterView::default() };
        let role =
            if self.role.engine().is_some() { ClusterRole::Leader } else { ClusterRole::Standby };
        ClusterView {
            role: Some(role),
            leader: self.role.leader(),
            standbys: cluster.members().standbys,
        }
    }

    fn daemon(&self) -> DaemonView {
        let of_consumers = self.role.engine().map(|engine| engine.readiness.consumers.warnings());
        let of_cluster = self.role.cluster.as_ref().map(|cluster| cluster.members().warnings);
        let warnings = [of_consumers, Some(self.reloader.warnings()), of_cluster];
        DaemonView {
            running: true,
            ready: Some(self.not_ready_reasons().is_empty()),
            dry_run: self.settings.get().config.dry_run,
            obstacles: self.obstacles(),
            config_error: self.reloader.error().map(|problem| problem.to_string()),
            warnings: warnings.into_iter().flatten().flatten().collect(),
            cluster: self.cluster(),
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
