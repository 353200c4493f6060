//! Reads a step in a referral's life.

use crate::event::fields::{Fields, normal_id};
use crate::event::{Event, Kind, ParseError, Referral, Stage};

pub fn read(stage: Stage, fields: &Fields<'_>) -> Result<Event, ParseError> {
    let token = fields.required("token")?;
    let server_id = Some(normal_id(fields.required("server_id")?));
    let id = fields.required("server_event_id")?;
    let referee_identity =
        (stage == Stage::Registered).then(|| fields.required("referee_identity")).transpose()?;
    let at = fields.moment("ts").ok().flatten();
    let ts = match (fields.text("ts"), at) {
        // A serialiser's object or array, which the ingest side could not read.
        (Err(_), Some(at)) => Some(at.seconds().to_string()),
        (text, _) => fields.optional(text),
    };
    let ts = ts.map(|ts| match serde_json::from_str::<serde_json::Number>(&ts) {
        Ok(_) => ts,
        Err(_) => serde_json::Value::from(ts).to_string(),
    });
    let test = fields.optional(fields.flag("test")).unwrap_or(false);
    let referral = Referral { stage, token, referee_identity, ts, test };
    let at = at.unwrap_or(fields.origin.at);
    Ok(Event::new(stage.to_string(), id, at, server_id, Kind::Referral(referral)))
}
