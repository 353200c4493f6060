//! Reads any named event that is neither a vote nor a referral.

use crate::event::fields::{Fields, normal_id};
use crate::event::{Event, Kind, Other, ParseError, json};

/// The id is empty if the message has none.
pub fn read(name: String, fields: &Fields<'_>) -> Result<Event, ParseError> {
    let content_type = fields.optional(content_type(fields));
    let name = match &content_type {
        Some(content_type) => format!("{content_type}.{name}"),
        None => name,
    };
    let id = ["event_id", "eventId"].into_iter().find_map(|key| fields.optional(fields.text(key)));
    let id = id.or_else(|| fields.origin.message_id.clone()).unwrap_or_default();
    // With no `data`, the message is the data: nothing that was published is dropped.
    let data = fields.raw("data")?.unwrap_or(fields.document.into());
    let content_id = fields.raw("content_id").and_then(|id| id.map(sendable).transpose());
    let other = Other {
        data: sendable(data)?,
        // Only for searching the log, so an odd one is not worth a warning.
        username: fields.exact("username").ok().flatten(),
        content_type,
        content_id: fields.optional(content_id),
    };
    let at = fields.optional(fields.moment("timestamp")).unwrap_or(fields.origin.at);
    let server_id = fields.optional(fields.text("server_id")).map(normal_id);
    Ok(Event::new(name, id, at, server_id, Kind::Other(other)))
}

/// XenForo's kind of content. A media type such as `application/json` describes the message.
pub fn content_type(fields: &Fields<'_>) -> Result<Option<String>, ParseError> {
    Ok(fields.label("content_type")?.filter(|kind| !kind.contains('/')))
}

fn sendable(value: std::borrow::Cow<'_, str>) -> Result<String, ParseError> {
    match json::marked_non_number(&value) {
        Some(word) => Err(ParseError::NonNumber(word)),
        None => Ok(value.into_owned()),
    }
}
