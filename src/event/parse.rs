//! Decides which kind of event a message is.

use super::fields::{Fields, KeyStyle, normal_id};
use super::foreign::Foreign;
use super::kinds::{other, referral, vote};
use super::{EventLabels, FieldMapping, ParseError, ParsedEvent, RawMessage, Stage, json, unpack};

/// Reads a source message. `generate_id` supplies an id for an event that has none.
pub fn parse(
    raw: &RawMessage,
    mapping: &FieldMapping,
    max_size: usize,
    generate_id: impl FnOnce() -> String,
) -> Result<ParsedEvent, ParseError> {
    let mut parsed = with_fields(raw, mapping, max_size, read).map_err(|why| by_label(why, raw))?;
    if parsed.id_is_generated {
        parsed.event.id = generate_id();
    }
    Ok(parsed)
}

/// Where the bytes make no sense, the producer may have said what they are.
fn by_label(why: ParseError, raw: &RawMessage) -> ParseError {
    let labels = ["content_type", "content_encoding", "header/compression"];
    match labels.iter().find_map(|name| Foreign::of_label(raw.origin.property(name)?)) {
        Some(format) if matches!(why, ParseError::Json(_) | ParseError::Encoding(_)) => {
            ParseError::Foreign(format)
        }
        _ => why,
    }
}

/// Whatever can be read of a message that [`parse`] refuses, so that a search finds it.
pub fn readable_labels(raw: &RawMessage, mapping: &FieldMapping, max_size: usize) -> EventLabels {
    let labels = with_fields(raw, mapping, max_size, |mut fields| {
        let event = fields.event_name().ok();
        fields.key_style = KeyStyle::Any;
        let first =
            |names: &[&'static str]| names.iter().find_map(|name| fields.text(name).ok()?);
        Ok(EventLabels {
            event,
            event_id: first(&["heart_id", "server_event_id", "event_id"]).map(normal_id),
            username: first(&["username", "referee_identity"]),
            server_id: first(&["server_id"]).map(normal_id),
            token: first(&["token"]),
        })
    });
    labels.unwrap_or_default()
}

fn with_fields<T>(
    raw: &RawMessage,
    mapping: &FieldMapping,
    max_size: usize,
    read: impl Fn(Fields<'_>) -> Result<T, ParseError>,
) -> Result<T, ParseError> {
    let read_message = |message: &str| {
        let root = match &mapping.root {
            Some(path) => json::pointer(message, path)?,
            None => None,
        };
        let root = root.map(|root| json::document_in(&root).unwrap_or(root));
        let result = Fields::new(message, root.as_deref(), mapping, &raw.origin).and_then(&read);
        match (result, &mapping.root) {
            // A message with no wrapper is read as it is, if that works.
            (Err(why @ ParseError::Json(_)), _) => Err(why),
            (Err(why), Some(path)) if root.is_none() => {
                Err(ParseError::NoRoot(path.clone(), why.into()))
            }
            (result, _) => result,
        }
    };
    let text = unpack::body_text(raw, max_size)?;
    let message = unpack::trim(&text);
    match read_message(message) {
        Err(why @ ParseError::Json(_)) => {
            read_message(&json::mark_non_numbers(message).ok_or(why)?)
        }
        result => result,
    }
}

fn read(mut fields: Fields<'_>) -> Result<ParsedEvent, ParseError> {
    let name = fields.event_name()?;
    let known = name.to_lowercase();
    // XenForo has an event `registered` too. It has a content type, and no `server_event_id`.
    let is_referral = |_: &Stage| {
        !matches!(other::content_type(&fields), Ok(Some(_)))
            || matches!(fields.raw("server_event_id"), Ok(Some(_)))
    };
    let mut id_is_generated = false;
    let mut event = if vote::NAMES.contains(&known.as_str()) {
        fields.key_style = KeyStyle::Any;
        vote::read(known, &fields)?
    } else if let Some(stage) = known.parse().ok().filter(is_referral) {
        fields.key_style = KeyStyle::Any;
        referral::read(stage, &fields)?
    } else {
        let event = other::read(name, &fields)?;
        id_is_generated = event.id.is_empty();
        event
    };
    event.warnings = fields.take_warnings();
    Ok(ParsedEvent { event, id_is_generated })
}
