//! The typed event, and the bodies that the contracts make of it.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::json::ObjectWriter;
use crate::time::UnixMillis;

pub const COUNTED_VOTE: &str = "heart.counted";
pub const TEST_VOTE: &str = "heart.test";
pub const TEST_PLAYER: &str = "test-user";
/// Names that start with this are hookhop's own alerts.
pub const ALERT_PREFIX: &str = "hookhop.";

/// The serde form of these types is stored, in our queues and in the log.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    pub name: String,
    pub id: String,
    /// The event's own time, else its arrival.
    pub at: UnixMillis,
    pub server_id: Option<String>,
    pub kind: Kind,
    /// One for each optional field that could not be read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// What a delivery can be searched by.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EventLabels {
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub username: Option<String>,
    pub server_id: Option<String>,
    pub token: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Vote(Vote),
    Referral(Referral),
    Other(Other),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vote {
    pub username: Option<String>,
    pub period: String,
    /// The message had no period and no time.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub period_is_of_arrival: bool,
    pub streak_day: Option<i64>,
    #[serde(default, skip_serializing_if = "Bonuses::is_empty")]
    pub bonuses: Bonuses,
    /// Private: each is sent only to an endpoint that names it.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub extra: BTreeMap<String, String>,
}

/// What owners pay extra for. Each is sent when the message has it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Bonuses {
    pub streak_milestone: Option<bool>,
    pub first_heart: Option<bool>,
    pub account_linked: Option<bool>,
    pub monthly_streak: Option<i64>,
    pub loyalty_level: Option<i64>,
}

impl Bonuses {
    fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// In the order in which a token's events must go out.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, strum::EnumString, strum::Display,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Stage {
    Registered = 0,
    Qualified = 1,
    Reversed = 2,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Referral {
    pub stage: Stage,
    pub token: String,
    pub referee_identity: Option<String>,
    /// JSON text, since the contract never rewrites it.
    pub ts: Option<String>,
    pub test: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Other {
    /// JSON text, byte for byte as published.
    pub data: String,
    pub username: Option<String>,
    pub content_type: Option<String>,
    /// JSON text.
    pub content_id: Option<String>,
}

impl Event {
    pub(super) fn new(
        name: String,
        id: String,
        at: UnixMillis,
        server_id: Option<String>,
        kind: Kind,
    ) -> Self {
        Self { name, id, at, server_id, kind, warnings: Vec::new() }
    }

    /// A test is never a duplicate.
    pub fn is_test(&self) -> bool {
        match &self.kind {
            Kind::Vote(_) => self.name == TEST_VOTE,
            Kind::Referral(referral) => referral.test,
            Kind::Other(_) => false,
        }
    }

    /// About how much memory it takes.
    pub fn size(&self) -> usize {
        const SMALL_FIELDS: usize = 512;
        let large_fields = match &self.kind {
            Kind::Other(other) => {
                other.data.len() + other.content_id.as_ref().map_or(0, String::len)
            }
            _ => self.extra().iter().map(|(name, value)| name.len() + value.len()).sum(),
        };
        SMALL_FIELDS + large_fields
    }

    /// Only a vote has any.
    pub fn extra(&self) -> &BTreeMap<String, String> {
        static NONE: BTreeMap<String, String> = BTreeMap::new();
        if let Kind::Vote(vote) = &self.kind { &vote.extra } else { &NONE }
    }

    /// With one that the daemon does not log, since it may hold for every vote of a site.
    pub fn all_warnings(&self) -> Vec<String> {
        let mut all = self.warnings.clone();
        if matches!(&self.kind, Kind::Vote(vote) if vote.period_is_of_arrival) {
            all.push("it has no `period`, no `timestamp` and no AMQP timestamp, so its period is the month in which hookhop read it".into());
        }
        all
    }

    pub fn is_alert(&self) -> bool {
        self.name.starts_with(ALERT_PREFIX)
    }

    /// The player that an operator would search for.
    pub fn username(&self) -> Option<&str> {
        match &self.kind {
            Kind::Vote(vote) => vote.username.as_deref(),
            Kind::Referral(referral) => referral.referee_identity.as_deref(),
            Kind::Other(other) => other.username.as_deref(),
        }
    }

    /// Two events are duplicates when this is equal.
    pub fn duplicate_key(&self) -> [&str; 3] {
        let token = match &self.kind {
            Kind::Referral(referral) => referral.token.as_str(),
            _ => "",
        };
        [&self.name, &self.id, token]
    }

    /// The event's content as JSON: the contract's body for a vote or a referral, else `data`.
    /// `sent_at` is a vote's `timestamp`.
    pub fn data(&self, sent_at: UnixMillis) -> Cow<'_, str> {
        match &self.kind {
            Kind::Vote(vote) => vote.body(self, vote.username.as_deref(), sent_at).finish().into(),
            Kind::Referral(referral) => referral.body(self).into(),
            Kind::Other(other) => other.data.as_str().into(),
        }
    }
}

impl Vote {
    pub const TEST_ID: &str = "00000000-0000-0000-0000-000000000000";

    /// The contract fixes a test's player and id.
    pub fn test(player: &str, server_id: Option<String>, period: String, at: UnixMillis) -> Event {
        let vote = Self {
            username: Some(player.into()),
            period,
            period_is_of_arrival: false,
            streak_day: None,
            bonuses: Bonuses::default(),
            extra: BTreeMap::new(),
        };
        Event::new(TEST_VOTE.into(), Self::TEST_ID.into(), at, server_id, Kind::Vote(vote))
    }

    /// Stands for the vote with this id, where only its delivery's id is needed.
    pub fn with_id(server_id: Option<String>, id: String) -> Event {
        let test = Self::test("", server_id, String::new(), UnixMillis(0));
        Event { name: COUNTED_VOTE.into(), id, ..test }
    }

    /// A reward's own fields.
    pub fn body(&self, event: &Event, player: Option<&str>, sent_at: UnixMillis) -> ObjectWriter {
        ObjectWriter::new()
            .text("event", &event.name)
            .maybe_text("server_id", event.server_id.as_deref())
            .maybe_text("username", player)
            .text("heart_id", &event.id)
            .text("period", &self.period)
            .raw("timestamp", sent_at.seconds())
            .maybe_raw("streak_day", self.streak_day)
            .maybe_raw("streak_milestone", self.bonuses.streak_milestone)
            .maybe_raw("first_heart", self.bonuses.first_heart)
            .maybe_raw("account_linked", self.bonuses.account_linked)
            .maybe_raw("monthly_streak", self.bonuses.monthly_streak)
            .maybe_raw("loyalty_level", self.bonuses.loyalty_level)
    }
}

impl Referral {
    /// An event that the ingest side verifies and then ignores.
    pub fn test(server_id: Option<String>, id: String, at: UnixMillis) -> Event {
        let stage = Stage::Registered;
        let referee_identity = Some(TEST_PLAYER.into());
        let referral =
            Self { stage, token: "test-token".into(), referee_identity, ts: None, test: true };
        Event::new(stage.to_string(), id, at, server_id, Kind::Referral(referral))
    }

    fn body(&self, event: &Event) -> String {
        ObjectWriter::new()
            .text("event", &event.name)
            .text("token", &self.token)
            .maybe_text("server_id", event.server_id.as_deref())
            .text("server_event_id", &event.id)
            .maybe_text("referee_identity", self.referee_identity.as_deref())
            .maybe_raw("ts", self.ts.as_deref())
            .maybe_raw("test", self.test.then_some(true))
            .finish()
    }
}

impl Other {
    /// An event of hookhop's own making.
    pub fn event(name: &str, id: String, at: UnixMillis, data: String) -> Event {
        let other = Self { data, username: None, content_type: None, content_id: None };
        Event::new(name.to_owned(), id, at, None, Kind::Other(other))
    }
}

#[derive(Debug)]
pub struct ParsedEvent {
    pub event: Event,
    /// The message had no id, so a redelivery of it would not be recognised.
    pub id_is_generated: bool,
}
