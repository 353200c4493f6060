//! Tells systemd how the daemon is. Does nothing when it is not run by systemd.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use super::Daemon;
use crate::text::printable;

const REPORT_EVERY: Duration = Duration::from_secs(2);

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// Does not wait for the broker: a restart of hookhop would not bring that back.
pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    notify(
        &[NotifyState::Reloading]
            .into_iter()
            .chain(NotifyState::monotonic_usec_now())
            .collect::<Vec<_>>(),
    );
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Finishing open requests")]);
}

/// Feeds the watchdog only after a round trip through the scheduler, the log's writer and its
/// fsync, unless the log has a fault that it is already reporting and retrying.
pub async fn report_forever(daemon: Arc<Daemon>) {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return;
    }
    let period =
        sd_notify::watchdog_enabled().map_or(REPORT_EVERY, |limit| (limit / 4).min(REPORT_EVERY));
    loop {
        let round_trip = async {
            daemon.log.write(|_| Ok(())).await;
            daemon.log.sync().await;
        };
        tokio::select! {
            biased;
            _ = daemon.log.fault.lasted(Duration::ZERO) => {}
            () = round_trip => {}
        }
        notify(&[NotifyState::Watchdog, NotifyState::Status(&printable(&status(&daemon)))]);
        tokio::time::sleep(period).await;
    }
}

fn status(daemon: &Daemon) -> String {
    match daemon.not_ready_reasons().first() {
        Some(not_ready_reason) => format!("Waiting: {not_ready_reason}"),
        None => {
            let endpoints = daemon.settings().config.endpoints.all().len();
            format!(
                "Delivering to {endpoints} endpoint{}; open requests: {}",
                if endpoints == 1 { "" } else { "s" },
                daemon.dispatcher.open_requests()
            )
        }
    }
}
