//! A step in a referral's life.

use serde::{Deserialize, Serialize};

use super::fields::{Fields, normal_id};
use super::json::ObjectWriter;
use super::{Event, Kind, ParseError};
use crate::time::UnixMillis;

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

pub fn read(stage: Stage, fields: &Fields<'_>, arrival: UnixMillis) -> Result<Event, ParseError> {
    let token = fields.required("token")?;
    let server_id = Some(normal_id(fields.required("server_id")?));
    let id = fields.required("server_event_id")?;
    let referee_identity =
        (stage == Stage::Registered).then(|| fields.required("referee_identity")).transpose()?;
    let ts = fields.text("ts")?.map(|ts| match serde_json::from_str::<serde_json::Number>(&ts) {
        Ok(_) => ts,
        Err(_) => serde_json::Value::from(ts).to_string(),
    });
    let at = fields.moment("ts").ok().flatten().unwrap_or(arrival);
    let referral = Referral { stage, token, referee_identity, ts, test: fields.flag("test")? };
    Ok(Event { name: stage.to_string(), id, at, server_id, kind: Kind::Referral(referral) })
}

impl Referral {
    /// An event that the ingest side verifies and then ignores.
    pub fn test(server_id: Option<String>, id: String, at: UnixMillis) -> Event {
        let stage = Stage::Registered;
        let referee_identity = Some("test-user".into());
        let referral =
            Self { stage, token: "test-token".into(), referee_identity, ts: None, test: true };
        Event { name: stage.to_string(), id, at, server_id, kind: Kind::Referral(referral) }
    }

    pub(super) fn body(&self, event: &Event) -> String {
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
