//! `publish --dry-run`: what the daemon would do with a message.

use std::sync::Arc;

use serde::Serialize;

use super::output::text;
use crate::config::Config;
use crate::delivery::{Admission, Delivery, Reason};
use crate::engine::intake::routing::{self, Receipt};
use crate::event::{RawMessage, suggest};
use crate::protocol::{Content, SecretUse, SigningContext, vote};
use crate::secret::MASK;
use crate::text::{url_encode, url_encode_pairs};
use crate::time::UnixMillis;

/// What the daemon would do with one delivery of an event.
#[derive(Default, Serialize)]
pub struct Plan {
    event: Option<String>,
    event_id: Option<String>,
    endpoint: Option<Arc<str>>,
    method: Option<&'static str>,
    url: Option<String>,
    body: Option<String>,
    /// Why no request would be made.
    pub reason: Option<Reason>,
    error: Option<String>,
    warnings: Vec<String>,
    /// The lines of a `[[sources]]` table that would read a skipped message.
    suggested_source: Vec<String>,
}

pub fn plan(config: &Config, raw: &RawMessage) -> Vec<Plan> {
    let routed = routing::route(config, raw, Receipt::First, routing::new_event_id);
    let deliveries = routed.deliveries(config);
    let requests = deliveries.iter().filter_map(|delivery| Plan::of_request(config, delivery));
    let skipped = routed.skip.map(|skip| Plan {
        reason: Some(skip.reason),
        error: Some(skip.words),
        suggested_source: suggest::source_lines(raw),
        ..Plan::about(&skip.delivery)
    });
    requests.chain(skipped).collect()
}

fn encoded(pairs: &[(String, String)]) -> String {
    url_encode_pairs(pairs).replace(&url_encode(MASK), MASK)
}

impl Plan {
    fn about(delivery: &Delivery) -> Self {
        let [event, event_id, _] = delivery.labels().map(|label| label.map(str::to_owned));
        let warnings = delivery.event().map(|event| event.all_warnings()).unwrap_or_default();
        Self { event, event_id, warnings, endpoint: delivery.endpoint.clone(), ..Self::default() }
    }

    fn of_request(config: &Config, delivery: &Delivery) -> Option<Self> {
        let endpoint = config.endpoints.get(delivery.endpoint.as_deref()?)?;
        let event = delivery.event()?;
        let plan = Self::about(delivery);
        let unsigned = SigningContext {
            now: UnixMillis::now(),
            secret: Some(MASK),
            values: &endpoint.values,
            ..SigningContext::UNSIGNED
        };
        let (method, body) = match (
            endpoint.admission(event),
            (endpoint.protocol.build)(event, &unsigned).content,
        ) {
            (Admission::Refuse(reason, words), _) => {
                return Some(Self { reason: Some(reason), error: Some(words), ..plan });
            }
            (Admission::GiveUp(reason), _) => return Some(Self { reason: Some(reason), ..plan }),
            (Admission::Reject(_, words), _) => {
                return Some(Self {
                    reason: Some(Reason::Rejected),
                    error: Some(words.into()),
                    ..plan
                });
            }
            (Admission::Offer(_), _) => {
                ("CLAIM", vote::data(event, &endpoint.values, event.at).into())
            }
            (_, Content::Json(body) | Content::JsonWithQuery(body, _)) => ("POST", body),
            (_, Content::Form(pairs)) => ("POST", encoded(&pairs)),
            (_, Content::Query(pairs))
                if matches!(endpoint.protocol.secret, SecretUse::Placeholder(_)) =>
            {
                ("GET", encoded(&pairs))
            }
            // Its time and its signature are those of an attempt, which a dry run does not make.
            (_, Content::Query(pairs)) => {
                let shown =
                    pairs.iter().filter(|(name, _)| !["ts", "sig"].contains(&name.as_str()));
                (
                    "GET",
                    shown
                        .map(|(name, value)| format!("{name}={value}"))
                        .collect::<Vec<_>>()
                        .join("&"),
                )
            }
            (_, Content::Packet(packet)) => ("TCP", packet),
        };
        Some(Self {
            method: Some(method),
            url: endpoint.url.as_ref().map(ToString::to_string),
            body: Some(body),
            ..plan
        })
    }

    pub fn as_text(&self) -> String {
        let mut lines = vec![self.outcome()];
        lines.extend(self.warnings.iter().map(|it| format!("  warning: {}", text(Some(it)))));
        if !self.suggested_source.is_empty() {
            lines.push(format!("  {}", suggest::INTRODUCTION));
            lines.extend(self.suggested_source.iter().map(|line| format!("    {line}")));
        }
        lines.join("\n")
    }

    fn outcome(&self) -> String {
        let [event, id, endpoint, url, body] = [
            self.event.as_deref(),
            self.event_id.as_deref(),
            self.endpoint.as_deref(),
            self.url.as_deref(),
            self.body.as_deref(),
        ]
        .map(text);
        match (self.reason, &self.error) {
            (Some(reason), Some(error)) => {
                format!("{event} {id}: not sent, {reason}: {}", text(Some(error)))
            }
            (Some(reason), None) => format!("{event} {id}: not sent to {endpoint}, {reason}"),
            (None, _) => format!(
                "{event} {id}: {} {url} ({endpoint})\n  {body}",
                self.method.unwrap_or_default()
            ),
        }
    }
}
