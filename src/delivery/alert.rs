//! The events that hookhop emits about itself, and how often it may.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use super::{State, Subject};
use crate::event::json::Writer;
use crate::event::{Event, Other};
use crate::time::Millis;

const PAUSED: &str = "hookhop.endpoint.paused";
const EXHAUSTED: &str = "hookhop.delivery.exhausted";

/// One alert of a kind for an endpoint in this time.
const QUIET: Duration = Duration::from_secs(5 * 60);
const MOST_A_MINUTE: usize = 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Topic {
    Paused,
    Exhausted,
}

#[derive(Default)]
pub struct Alerts {
    /// When each was last raised, and how many have been held back since.
    last: HashMap<(Topic, String), (Option<Millis>, u32)>,
    this_minute: VecDeque<Millis>,
}

impl Alerts {
    /// The alert for what just happened to `subject`, unless it is one too many.
    pub fn raise(
        &mut self,
        topic: Topic,
        subject: &Subject,
        state: &State,
        id: String,
        now: Millis,
    ) -> Option<Event> {
        let event = subject.event().filter(|event| !event.is_alert() && !event.is_test())?;
        let endpoint = subject.endpoint.as_deref()?;
        self.this_minute.retain(|at| now.since(*at) < Duration::from_secs(60));
        let (last, held_back) = self.last.entry((topic, endpoint.to_owned())).or_default();
        if last.is_some_and(|at| now.since(at) < QUIET) || self.this_minute.len() >= MOST_A_MINUTE {
            *held_back = held_back.saturating_add(1);
            return None;
        }
        *last = Some(now);
        self.this_minute.push_back(now);
        let data = Writer::new()
            .text("endpoint", endpoint)
            .text("delivery_id", &subject.id.to_string())
            .text("event", &event.name)
            .text("event_id", &event.id)
            .maybe_text("reason", state.reason.map(Into::into))
            .maybe_raw("status_code", state.status_code)
            .raw("suppressed", std::mem::take(held_back));
        let name = if topic == Topic::Paused { PAUSED } else { EXHAUSTED };
        Some(Other::event(name, id, now, data.finish()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::tests::{VOTE, event};

    fn raise(alerts: &mut Alerts, endpoint: &str, cause: Event, seconds: i64) -> Option<Event> {
        let subject = Subject::routed(endpoint.into(), cause.into());
        alerts.raise(
            Topic::Exhausted,
            &subject,
            &State::NEW,
            "id".into(),
            Millis::from_seconds(seconds),
        )
    }

    #[test]
    fn alerts_are_rate_limited_and_count_what_they_held_back() {
        let mut alerts = Alerts::default();
        let raised: Vec<_> =
            [0, 1, 299, 300].map(|at| raise(&mut alerts, "a", event(VOTE), at)).into();
        assert_eq!(
            raised.iter().map(Option::is_some).collect::<Vec<_>>(),
            [true, false, false, true]
        );
        assert!(raised[3].as_ref().unwrap().data(Millis(0)).ends_with(r#""suppressed":2}"#));
        let storm = (0..100).filter_map(|n| raise(&mut alerts, &n.to_string(), event(VOTE), 1000));
        assert_eq!(storm.count(), MOST_A_MINUTE);
    }

    #[test]
    fn an_alert_causes_no_alert() {
        let mut alerts = Alerts::default();
        let alert = raise(&mut alerts, "a", event(VOTE), 0).unwrap();
        assert_eq!(raise(&mut alerts, "b", alert, 1000), None);
    }
}
