//! Prometheus metrics. No label names an endpoint, so their number does not matter.

use prometheus_client::metrics::{counter::Counter, family::Family, histogram::Histogram};
use prometheus_client::registry::Registry;
use strum::VariantArray;

use crate::delivery::ack::AckState;
use crate::delivery::{AttemptEntry, Reason, Status};

const LATENCY_BUCKETS: [f64; 12] =
    [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0];

const DELAY_BUCKETS: [f64; 12] =
    [0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 5.0, 15.0, 60.0, 300.0, 3600.0, 21600.0];

#[derive(Clone)]
pub struct Metrics {
    attempts: Family<[(&'static str, &'static str); 2], Counter>,
    by_protocol: Family<[(&'static str, &'static str); 2], Counter>,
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
            by_protocol: Family::default(),
            latency: Histogram::new(LATENCY_BUCKETS),
            delay: Histogram::new(DELAY_BUCKETS),
            acks_at_terminal: Counter::default(),
            acks_at_copy: Counter::default(),
            rescued: Counter::default(),
        };
        // A series that appears with its first event shows no increase, so no alert would fire.
        metrics.count(Status::Delivered, None, 0);
        for reason in Reason::VARIANTS {
            reason.logged_status().inspect(|status| metrics.count(*status, Some(*reason), 0));
        }
        metrics
    }

    fn count(&self, status: Status, reason: Option<Reason>, by: u64) {
        self.attempts
            .get_or_create(&[("status", status.into()), ("reason", reason.map_or("", Into::into))])
            .inc_by(by);
    }

    /// `protocol` is `None` for a delivery with no endpoint.
    pub(super) fn observe(&self, entry: &AttemptEntry, protocol: Option<&'static str>) {
        if let Some(protocol) = protocol {
            let labels = |status: Status| [("protocol", protocol), ("status", status.into())];
            if self.by_protocol.get(&labels(entry.status)).is_none() {
                for status in [Status::Delivered, Status::Failed, Status::Exhausted] {
                    self.by_protocol.get_or_create(&labels(status)).inc_by(0);
                }
            }
            self.by_protocol.get_or_create(&labels(entry.status)).inc();
        }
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

    /// The counters and histograms. `manage::monitor` adds the gauges, which are read at a scrape.
    pub fn registry(&self) -> Registry {
        let mut registry = Registry::with_prefix("hookhop");
        registry.register("attempts", "Attempts and skips, by outcome", self.attempts.clone());
        registry.register(
            "protocol_attempts",
            "Attempts and skips, by protocol",
            self.by_protocol.clone(),
        );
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
        registry
    }
}
