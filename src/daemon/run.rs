//! Runs the daemon, and reloads or stops it when a signal says so.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};

use super::signals::{Signal, Signals};
use super::start::Parts;
use super::systemd;
use crate::config::Config;
use crate::engine::Phase;
use crate::error::Problem;

/// Longer than the longest request, in which a greeting and a reply may each take a whole timeout.
const MAX_DRAIN_WAIT: Duration = Duration::from_secs(125);
/// Once no request is open, only the log and the broker are waited for.
const MAX_SETTLE_WAIT: Duration = Duration::from_secs(3);
const MAX_PUBLISH_WAIT: Duration = Duration::from_secs(10);

/// Runs until SIGTERM or SIGINT.
pub async fn run(config: Config, mut signals: Signals) -> Result<(), Problem> {
    let parts = Parts::new(config).await?;
    let work = async {
        parts.log.lock().await?;
        parts.start_work().await?;
        Err(parts
            .monitor
            .readiness
            .session
            .stay_connected(parts.log.clone(), &parts.shutdown)
            .await)
    };
    let commands = async {
        systemd::ready();
        let mut refusal = parts.monitor.readiness.consumers.refusal.subscribe();
        loop {
            tokio::select! {
                signal = signals.next() => match signal {
                    Signal::Reload => reload(&parts).await,
                    Signal::Stop => break,
                },
                _ = refusal.changed() => break,
            }
        }
        stop(&parts).await;
        refusal.borrow().clone().map_or(Ok(()), Err)
    };
    tokio::select! {
        ended = work => ended,
        ended = commands => ended,
        never = systemd::report_forever(&parts.log, || status(&parts)) => never,
    }
}

fn status(parts: &Parts) -> String {
    if let Some(reason) = parts.monitor.readiness.not_ready_reasons().first() {
        return format!("Waiting: {reason}");
    }
    let endpoints = parts.monitor.settings.get().config.endpoints.count();
    let plural = if endpoints == 1 { "" } else { "s" };
    let open_requests = parts.delivery.dispatcher.open_requests();
    format!("Delivering to {endpoints} endpoint{plural}; open requests: {open_requests}")
}

async fn reload(parts: &Parts) {
    systemd::reloading();
    // The outcome is logged, and `status` shows it.
    let _ = parts.monitor.reloader.reload().await;
    systemd::ready();
}

/// Lets open requests finish and be recorded. Whatever has not started goes back to the broker.
async fn stop(parts: &Parts) {
    let Parts { log, shutdown, .. } = parts;
    let dispatcher = &parts.delivery.dispatcher;
    systemd::stopping();
    tracing::info!(open_requests = dispatcher.open_requests(), "stopping");
    shutdown.enter(Phase::Draining);
    // The last chance to notice that the registry's file is lost.
    let _ = timeout(MAX_SETTLE_WAIT, parts.registry.refresh()).await;
    dispatcher.tick();
    wait_until(MAX_DRAIN_WAIT, || dispatcher.open_requests() == 0 || log.fault.problem().is_some())
        .await;
    wait_until(MAX_SETTLE_WAIT, || shutdown.tasks_are_done()).await;
    // An event that has just been given an id must be acked, or the next start gives it another.
    let is_stuck = || log.fault.problem().or(parts.publisher.fault.problem()).is_some();
    wait_until(MAX_PUBLISH_WAIT, || shutdown.tasks_are_done() || is_stuck()).await;
    shutdown.enter(Phase::Closing);
    wait_until(MAX_SETTLE_WAIT, || parts.monitor.readiness.consumers.have_all_ended()).await;
    if let Some(connection) = parts.monitor.readiness.session.connection() {
        connection.close().await;
    }
    parts.publisher.close().await;
    let _ = timeout(MAX_SETTLE_WAIT, log.close()).await;
    tracing::info!("stopped");
}

async fn wait_until(limit: Duration, is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + limit;
    while !is_done() && Instant::now() < deadline {
        sleep(Duration::from_millis(10)).await;
    }
}
