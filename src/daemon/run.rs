//! Runs the daemon, and reloads or stops it when a signal says so.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::watch;
use tokio::time::timeout;

use super::signals::{Signal, Signals};
use super::start::{Parts, lock_log, open_log};
use super::{member, systemd};
use crate::config::Config;
use crate::engine::Engine;
use crate::error::Problem;
use crate::manage::overview::ClusterRole;
use crate::manage::{Monitor, in_cluster};

const MAX_WAIT_FOR_REGISTRY: Duration = Duration::from_secs(3);

/// Runs until SIGTERM or SIGINT.
pub async fn run(config: Config, mut signals: Signals) -> Result<(), Problem> {
    if config.dry_run && config.cluster.is_some() {
        let hint = "give it a config with no [cluster], and with an audit.path of its own";
        return Err(Problem::config("a dry run cannot be a part of a cluster", hint));
    }
    let lock = lock_log(&config.audit.path)?;
    let parts = Parts::new(config)?;
    let (stop, must_stop) = watch::channel(false);
    let work = match parts.monitor.role.cluster.clone() {
        Some(status) => member::start(&parts, status, must_stop)?.boxed_local(),
        None => {
            in_cluster::leave(&parts.config())?;
            let engine = parts.add_engine(open_log(&parts.config().audit.path)?);
            run_alone(&parts, engine, must_stop).boxed_local()
        }
    };
    parts.start_scrubbing()?;
    parts.answer_commands(lock);
    let commands = async {
        parts.start_listeners().await?;
        systemd::ready();
        while signals.next().await == Signal::Reload {
            systemd::reloading();
            // The outcome is logged, and `status` shows it.
            let _ = parts.monitor.reloader.reload().await;
            systemd::ready();
        }
        parts.announce_stop();
        stop.send_replace(true);
        std::future::pending().await
    };
    tokio::select! {
        biased;
        failed = commands => failed,
        ended = work => ended.inspect(|()| tracing::info!("stopped")),
        never = systemd::report_forever(&parts.monitor.role, || status(&parts.monitor)) => never,
    }
}

async fn run_alone(
    parts: &Parts,
    engine: Arc<Engine>,
    mut must_stop: watch::Receiver<bool>,
) -> Result<(), Problem> {
    let work = async {
        parts.start_engine(&engine).await?;
        let tasks = &engine.readiness.tasks;
        Err(parts.monitor.session.stay_connected(engine.log.clone(), tasks, None).await)
    };
    let stop = async {
        let outcome = tokio::select! {
            _ = must_stop.wait_for(|must| *must) => Ok(()),
            refusal = engine.refusal() => Err(refusal),
        };
        if outcome.is_err() {
            parts.announce_stop();
        }
        engine.begin_stop();
        // The last chance to notice that the registry's file is lost.
        let _ = timeout(MAX_WAIT_FOR_REGISTRY, parts.registry.refresh()).await;
        engine.stop().await;
        outcome
    };
    tokio::select! {
        ended = work => ended,
        ended = stop => ended,
    }
}

fn status(monitor: &Monitor) -> String {
    let cluster = monitor.cluster();
    let obstacle = monitor.obstacles().into_iter().next();
    let endpoints = monitor.settings.get().config.endpoints.count();
    let plural = if endpoints == 1 { "" } else { "s" };
    let open_requests = monitor.open_requests();
    let work = match obstacle {
        Some(reason) => format!("Waiting: {reason}"),
        None if cluster.role == Some(ClusterRole::Standby) => "Ready to take over".into(),
        None => {
            format!("Delivering to {endpoints} endpoint{plural}; open requests: {open_requests}")
        }
    };
    match cluster.role {
        Some(ClusterRole::Leader) => format!("Leader. {work}. {cluster}"),
        Some(ClusterRole::Standby) => format!("Standby. {work}. {cluster}"),
        None => work,
    }
}
