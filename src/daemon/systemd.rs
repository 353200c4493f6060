//! Tells systemd how the daemon is. Does nothing when it is not run by systemd.

use std::sync::Arc;
use std::time::Duration;

use sd_notify::NotifyState;

use crate::manage::Role;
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

/// Keeps systemd from timing the start out for as long as `work` takes.
pub fn with_more_time<T>(status: &str, work: impl FnOnce() -> T) -> T {
    let extend =
        || notify(&[NotifyState::ExtendTimeoutUsec(30_000_000), NotifyState::Status(status)]);
    extend();
    crate::progress::repeat_while(REPORT_EVERY, extend, work)
}

pub fn reloading() {
    let states = [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now());
    notify(&states.collect::<Vec<_>>());
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("Finishing open requests")]);
}

/// Feeds the watchdog only after a round trip through the scheduler, the log's writer and its
/// fsync, unless the log has a fault that it is already reporting and retrying.
pub async fn report_forever<Never>(role: &Role, status: impl Fn() -> String) -> Never {
    if std::env::var_os("NOTIFY_SOCKET").is_none() {
        return std::future::pending().await;
    }
    let period =
        sd_notify::watchdog_enabled().map_or(REPORT_EVERY, |limit| (limit / 4).min(REPORT_EVERY));
    loop {
        if let Some(engine) = role.engine() {
            let has_stopped_leading = async {
                while role.engine().is_some_and(|current| Arc::ptr_eq(&current, &engine)) {
                    tokio::time::sleep(period).await;
                }
            };
            tokio::select! {
                biased;
                _ = engine.log.fault.lasted(Duration::ZERO) => {}
                () = engine.log.round_trip() => {}
                () = has_stopped_leading => {}
            }
        }
        notify(&[NotifyState::Watchdog, NotifyState::Status(&printable(&status()))]);
        tokio::time::sleep(period).await;
    }
}
