//! The events that hookhop emits about itself, and how often it may.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use super::{Delivery, Reason, State};
use crate::event::json::ObjectWriter;
use crate::event::{Event, Other};
use crate::time::UnixMillis;

pub const PAUSED: &str = "hookhop.endpoint.paused";
pub const EXHAUSTED: &str = "hookhop.delivery.exhausted";

/// One alert of a kind for an endpoint in this time.
const MIN_ALERT_INTERVAL: Duration = Duration::from_secs(5 * 60);
const MAX_ALERTS_PER_MINUTE: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum AlertKind {
    Paused,
    Exhausted,
}

#[derive(Default)]
pub struct AlertLimiter {
    last: HashMap<(AlertKind, Option<Arc<str>>), LastAlert>,
    this_minute: VecDeque<UnixMillis>,
}

#[derive(Default)]
struct LastAlert {
    at: Option<UnixMillis>,
    held_back: u32,
}

impl AlertLimiter {
    /// The alert for what just happened to `delivery`, unless it is one too many.
    pub fn raise(
        &mut self,
        kind: AlertKind,
        delivery: &Delivery,
        state: &State,
        id: String,
        now: UnixMillis,
    ) -> Option<Event> {
        let event = delivery.event();
        // Many players never come back for their reward, and the operator can do nothing about it.
        let is_unclaimed = state.reason == Some(Reason::Unclaimed);
        if is_unclaimed || event.is_some_and(|event| event.is_alert() || event.is_test()) {
            return None;
        }
        let endpoint = delivery.endpoint.as_deref();
        self.this_minute.retain(|at| now.since(*at) < Duration::from_secs(60));
        let LastAlert { at: last, held_back } =
            self.last.entry((kind, delivery.endpoint.clone())).or_default();
        if last.is_some_and(|at| now.since(at) < MIN_ALERT_INTERVAL)
            || self.this_minute.len() >= MAX_ALERTS_PER_MINUTE
        {
            *held_back = held_back.saturating_add(1);
            return None;
        }
        *last = Some(now);
        self.this_minute.push_back(now);
        let data = ObjectWriter::new()
            .maybe_text("endpoint", endpoint)
            .text("delivery_id", &delivery.id.to_string())
            .maybe_text("event", event.map(|event| event.name.as_str()))
            .maybe_text("event_id", event.map(|event| event.id.as_str()))
            .maybe_text("reason", state.reason.map(Into::into))
            .maybe_raw("status_code", state.status_code)
            .raw("suppressed", std::mem::take(held_back));
        let name = if kind == AlertKind::Paused { PAUSED } else { EXHAUSTED };
        Some(Other::event(name, id, now, data.finish()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::tests::{VOTE, event};

    fn raise(
        alerts: &mut AlertLimiter,
        endpoint: &str,
        cause: Event,
        seconds: i64,
    ) -> Option<Event> {
        let delivery = Delivery::routed(endpoint.into(), cause.into());
        alerts.raise(
            AlertKind::Exhausted,
            &delivery,
            &State::NEW,
            "id".into(),
            UnixMillis::from_seconds(seconds),
        )
    }

    #[test]
    fn alerts_are_rate_limited_and_count_what_they_held_back() {
        let mut alerts = AlertLimiter::default();
        let raised: Vec<_> =
            [0, 1, 299, 300].map(|at| raise(&mut alerts, "a", event(VOTE), at)).into();
        assert_eq!(
            raised.iter().map(Option::is_some).collect::<Vec<_>>(),
            [true, false, false, true]
        );
        assert!(raised[3].as_ref().unwrap().data(UnixMillis(0)).ends_with(r#""suppressed":2}"#));
        let storm = (0..100).filter_map(|n| raise(&mut alerts, &n.to_string(), event(VOTE), 1000));
        assert_eq!(storm.count(), MAX_ALERTS_PER_MINUTE);
    }

    #[test]
    fn an_alert_causes_no_alert() {
        let mut alerts = AlertLimiter::default();
        let alert = raise(&mut alerts, "a", event(VOTE), 0).unwrap();
        assert_eq!(raise(&mut alerts, "b", alert, 1000), None);
    }
}
