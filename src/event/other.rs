//! Reads any named event that is neither a vote nor a referral.

use super::fields::{Fields, normal_id};
use super::{Event, Kind, MessageOrigin, Other, ParseError, ParsedEvent};

pub fn read(
    name: String,
    fields: &Fields<'_>,
    origin: &MessageOrigin,
    generate_id: impl FnOnce() -> String,
) -> Result<ParsedEvent, ParseError> {
    let content_type = fields.label("content_type")?;
    let name = match &content_type {
        Some(content_type) => format!("{content_type}.{name}"),
        None => name,
    };
    let id = match fields.text("event_id")? {
        Some(id) => Some(id),
        None => fields.text("eventId")?.or_else(|| origin.message_id.clone()),
    };
    let other = Other {
        // With no `data`, the message is the data: nothing that was published is dropped.
        data: fields.raw("data")?.unwrap_or(fields.document).to_owned(),
        // Only for searching the log, so an odd one is no error.
        username: fields.exact("username").ok().flatten(),
        content_type,
        content_id: fields.raw("content_id")?.map(str::to_owned),
    };
    let at = fields.moment("timestamp")?.unwrap_or(origin.at);
    let server_id = fields.text("server_id")?.map(normal_id);
    let id_is_generated = id.is_none();
    let event =
        Event { name, id: id.unwrap_or_else(generate_id), at, server_id, kind: Kind::Other(other) };
    Ok(ParsedEvent { event, id_is_generated })
}
