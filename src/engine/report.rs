//! The daemon's log line for each attempt.

use tracing::Level;

use super::record::Committed;
use crate::delivery::{AttemptEntry, Delivery, Status};

pub(super) fn progress(progress: &Committed) {
    entries(&progress.row.delivery, &progress.entries);
    if let (Some(cause), Some(endpoint)) =
        (progress.paused_by, progress.row.delivery.endpoint.as_deref())
    {
        tracing::warn!(
            endpoint,
            cause = <&str>::from(cause),
            "paused the endpoint; hint: `hookhop resume {endpoint}` releases it"
        );
    }
}

pub(super) fn entries(delivery: &Delivery, entries: &[AttemptEntry]) {
    for entry in entries {
        macro_rules! line {
            ($level:expr) => {
                tracing::event!(
                    $level,
                    delivery_id = %delivery.id,
                    endpoint = delivery.endpoint.as_deref(),
                    event = delivery.event().map(|event| event.name.as_str()),
                    event_id = delivery.event().map(|event| event.id.as_str()),
                    attempt = entry.attempt,
                    status = <&str>::from(entry.status),
                    reason = entry.reason.map(<&str>::from),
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
}
