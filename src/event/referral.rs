//! Reads a step in a referral's life.

use super::fields::{Fields, normal_id};
use super::{Event, Kind, ParseError, Referral, Stage};
use crate::time::UnixMillis;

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
