//! The daemon's log line for each attempt.

use tracing::Level;

use super::Effects;
use crate::delivery::{AttemptEntry, Delivery, Status};

pub fn write_lines(effects: &Effects) {
    for (row, entry) in &effects.attempts {
        attempt(&row.delivery, entry);
    }
    for notice in &effects.notices {
        let endpoint = &*notice.endpoint;
        match notice.began_as {
            Some(reason) => {
                tracing::info!(endpoint, reason = <&str>::from(reason), "a backlog has begun")
            }
            None => tracing::info!(endpoint, "the backlog has drained"),
        }
    }
    if let Some((row, cause)) = &effects.paused
        && let Some(endpoint) = row.delivery.endpoint.as_deref()
    {
        tracing::warn!(
            endpoint,
            cause = <&str>::from(cause),
            "paused the endpoint; hint: `hookhop resume {endpoint}` releases it"
        );
    }
}

fn attempt(delivery: &Delivery, entry: &AttemptEntry) {
    let [event, event_id, _] = delivery.labels();
    macro_rules! line {
            ($level:expr) => {
                tracing::event!(
                    $level,
                    delivery_id = %delivery.id,
                    endpoint = delivery.endpoint.as_deref(),
                    server_id = delivery.server_id(),
                    event,
                    event_id,
                    attempt = entry.attempt,
                    status = <&str>::from(entry.status),
                    reason = entry.reason.map(<&str>::from),
                    diagnosis = entry.diagnosis().map(<&str>::from),
                    status_code = entry.detail.status_code,
                    duration_ms = entry.detail.duration_ms,
                    error = entry.detail.error.as_deref(),
                    "{}",
                    if entry.attempt.is_some() { "attempt" } else { "not sent" }
                )
            };
        }
    if entry.status == Status::Delivered { line!(Level::INFO) } else { line!(Level::WARN) }
}
