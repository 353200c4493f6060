//! The events from which a site mails a server's owner. Each is sent once for each change, however
//! many there are.

use std::time::Duration;

use super::diagnosis::Diagnosis;
use crate::event::json::ObjectWriter;
use crate::event::{Event, Other};
use crate::time::UnixMillis;

pub const FAILING: &str = "hookhop.endpoint.failing";
pub const RECOVERED: &str = "hookhop.endpoint.recovered";
pub const UPDATED: &str = "hookhop.endpoint.updated";
/// No pattern subscribes to these, so that a config from before them gets no new traffic.
pub const ONLY_BY_NAME: [&str; 3] = [FAILING, RECOVERED, UPDATED];
const MIN_FAILURES: u32 = 3;

/// An endpoint's failed attempts since its last success.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outage {
    pub since: UnixMillis,
    pub failures: u32,
    pub is_announced: bool,
}

impl Outage {
    pub fn after_failure(before: Option<Self>, now: UnixMillis, failing_after: Duration) -> Self {
        let mut outage = before.unwrap_or(Self { since: now, failures: 0, is_announced: false });
        if !outage.is_announced {
            outage.since = outage.since.min(now);
            outage.failures = outage.failures.saturating_add(1);
            outage.is_announced =
                outage.failures >= MIN_FAILURES && now.since(outage.since) >= failing_after;
        }
        outage
    }
}

#[derive(Clone, Copy)]
pub struct EventSubject<'a> {
    pub endpoint: &'a str,
    pub server_id: Option<&'a str>,
}

impl EventSubject<'_> {
    pub fn failing(
        self,
        id: String,
        outage: Outage,
        diagnosis: Option<&Diagnosis>,
        now: UnixMillis,
    ) -> Event {
        let data = self
            .data()
            .text("since", &outage.since.to_string())
            .raw("failures", outage.failures)
            .raw("diagnosis", serde_json::json!(diagnosis));
        self.event(FAILING, id, data, now)
    }

    pub fn recovered(self, id: String, outage: Outage, owed: i64, now: UnixMillis) -> Event {
        let data = self.data().text("since", &outage.since.to_string()).raw("owed", owed);
        self.event(RECOVERED, id, data, now)
    }

    /// `url` and `settings` are masked. A sync that sends them back so keeps the real ones.
    pub fn updated(
        self,
        id: String,
        keys: &[String],
        protocol: &str,
        url: Option<&str>,
        settings: serde_json::Value,
        now: UnixMillis,
    ) -> Event {
        let data = self
            .data()
            .raw("changed", serde_json::json!(keys))
            .text("protocol", protocol)
            .maybe_text("url", url)
            .raw("settings", settings);
        self.event(UPDATED, id, data, now)
    }

    fn data(self) -> ObjectWriter {
        ObjectWriter::new()
            .text("endpoint", self.endpoint)
            .raw("server_id", serde_json::json!(self.server_id))
    }

    fn event(self, name: &str, id: String, data: ObjectWriter, now: UnixMillis) -> Event {
        Event {
            server_id: self.server_id.map(String::from),
            ..Other::event(name, id, now, data.finish())
        }
    }
}
