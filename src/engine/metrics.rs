//! Prometheus metrics. No label names an endpoint, so their number does not matter.

use prometheus_client::encoding::{EncodeMetric, prometheus_text};
use prometheus_client::metrics::{
    counter::Counter, family::Family, gauge::Gauge, histogram::Histogram,
};
use prometheus_client::registry::Registry;

use super::overview::Overview;
use crate::delivery::ack::AckState;
use crate::delivery::{AttemptEntry, Reason, Status};
use crate::time::UnixMillis;

const LATENCY_BUCKETS: [f64; 12] =
    [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

const DELAY_BUCKETS: [f64; 12] =
    [0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 3600.0, 21600.0];

/// How the daemon is at the moment of a scrape.
pub struct DaemonState {
    pub broker_up: bool,
    pub log_up: bool,
    pub ready: bool,
    pub config_ok: bool,
    pub open_requests: usize,
}

#[derive(Clone)]
pub struct Metrics {
    attempts: Family<[(&'static str, &'static str); 2], Counter>,
    latency: Histogram,
    delay: Histogram,
    acks_at_terminal: Counter,
    acks_at_copy: Counter,
    pub(super) rescued: Counter,
}

impl Metrics {
    pub fn new() -> Self {
        let metrics = Self {
            attempts: Family::default(),
            latency: Histogram::new(LATENCY_BUCKETS),
            delay: Histogram::new(DELAY_BUCKETS),
            acks_at_terminal: Counter::default(),
            acks_at_copy: Counter::default(),
            rescued: Counter::default(),
        };
        // A series that appears with its first event shows no increase, so no alert would fire.
        let expected = [
            (
                Status::Failed,
                [Reason::HttpStatus, Reason::RequestFailed, Reason::Interrupted].as_slice(),
            ),
            (
                Status::Exhausted,
                &[
                    Reason::AttemptsUsed,
                    Reason::Rejected,
                    Reason::NoUsername,
                    Reason::Expired,
                    Reason::CopyRefused,
                ],
            ),
            (
                Status::Skipped,
                &[
                    Reason::NoEndpoint,
                    Reason::NotConfigured,
                    Reason::NotVerified,
                    Reason::UnsafeUrl,
                    Reason::Malformed,
                    Reason::TooLarge,
                ],
            ),
        ];
        metrics.count(Status::Delivered, None, 0);
        for (status, reasons) in expected {
            reasons.iter().for_each(|reason| metrics.count(status, Some(*reason), 0));
        }
        metrics
    }

    fn count(&self, status: Status, reason: Option<Reason>, by: u64) {
        self.attempts
            .get_or_create(&[("status", status.into()), ("reason", reason.map_or("", Into::into))])
            .inc_by(by);
    }

    pub(super) fn observe(&self, entry: &AttemptEntry) {
        self.count(entry.status, entry.reason, 1);
        if let Some(millis) = entry.detail.duration_ms {
            self.latency.observe(f64::from(millis) / 1000.0);
        }
    }

    pub(super) fn observe_delay(&self, waited: std::time::Duration) {
        self.delay.observe(waited.as_secs_f64());
    }

    /// For a source message.
    pub(super) fn observe_ack(&self, states: &[AckState]) {
        let all_ended = states.iter().all(AckState::is_terminal);
        if all_ended { &self.acks_at_terminal } else { &self.acks_at_copy }.inc();
    }

    /// `overview` is `None` when the log cannot be read; the rest is still worth having then.
    pub fn render(&self, daemon: &DaemonState, overview: Option<&Overview>) -> String {
        let mut registry = Registry::with_prefix("hookhop");
        registry.register("attempts", "Attempts and skips, by outcome", self.attempts.clone());
        registry.register(
            "request_duration_seconds",
            "Time from sending a request to its result",
            self.latency.clone(),
        );
        registry.register(
            "delivery_delay_seconds",
            "Time from when a delivery is ready to when it is sent",
            self.delay.clone(),
        );
        registry.register(
            "rescued",
            "Retries whose copy did not come back from the broker",
            self.rescued.clone(),
        );
        let acks = Family::<[(&str, &str); 1], Counter>::default();
        for (at, count) in [("terminal", &self.acks_at_terminal), ("copy", &self.acks_at_copy)] {
            acks.get_or_create(&[("at", at)]).inc_by(count.get());
        }
        registry.register("acks", "Source messages acked, by what made that safe", acks);
        let mut gauges = vec![
            (
                "broker_up",
                "1 while connected to the broker and holding the prefix",
                daemon.broker_up.into(),
            ),
            ("log_up", "1 while the audit log can be written", daemon.log_up.into()),
            ("ready", "1 while every queue is consumed and there is no fault", daemon.ready.into()),
            (
                "config_ok",
                "0 from a reload that failed until one succeeds",
                daemon.config_ok.into(),
            ),
            ("open_requests", "Requests in flight", daemon.open_requests as i64),
        ];
        if let Some(overview) = overview {
            let oldest = overview
                .oldest_unfinished_at
                .map_or(0, |at| UnixMillis::now().since(at.0).as_secs() as i64);
            gauges.push((
                "oldest_unfinished_age_seconds",
                "Age of the oldest delivery that is not terminal",
                oldest,
            ));
            let depths = overview
                .queues
                .iter()
                .filter_map(|queue| Some((queue.name.as_str(), queue.messages?.into())));
            registry.register(
                "queue_messages",
                "Messages waiting in each queue",
                labelled("queue", depths),
            );
            registry.register(
                "deliveries",
                "Deliveries in the log, by status",
                labelled(
                    "status",
                    overview.counts.iter().map(|(status, count)| (status.as_str(), *count)),
                ),
            );
            registry.register(
                "endpoints",
                "Endpoints, by state",
                labelled(
                    "state",
                    overview.endpoint_counts.iter().map(|(state, count)| (state.as_str(), *count)),
                ),
            );
        }
        for (name, help, value) in gauges {
            let gauge = Gauge::<i64>::default();
            gauge.set(value);
            registry.register(name, help, gauge);
        }
        let mut text = String::new();
        // Writing to a `String` cannot fail.
        let _ = prometheus_text::encode(&mut text, &registry);
        text
    }
}

fn labelled<'a>(
    label: &'static str,
    values: impl IntoIterator<Item = (&'a str, i64)>,
) -> impl EncodeMetric + std::fmt::Debug + Send + Sync + 'static {
    let family = Family::<[(&str, String); 1], Gauge>::default();
    for (name, value) in values {
        family.get_or_create(&[(label, name.to_owned())]).set(value);
    }
    family
}
