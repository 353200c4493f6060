//! Decides which kind of event a message is.

use super::fields::Fields;
use super::{FieldMapping, ParseError, ParsedEvent, RawMessage, other, referral, unpack, vote};

/// Reads a source message. `mint` supplies an id for an event that has none.
pub fn parse(
    raw: &RawMessage,
    mapping: &FieldMapping,
    max_size: usize,
    generate_id: impl FnOnce() -> String,
) -> Result<ParsedEvent, ParseError> {
    let text = unpack::json_text(&raw.bytes, max_size)?;
    let fields = Fields::read(&text, mapping)?;
    let name = fields.event_name()?;
    let known =
        if fields.text("content_type")?.is_some() { String::new() } else { name.to_lowercase() };
    let event = if vote::NAMES.contains(&known.as_str()) {
        vote::read(known, &fields, raw.origin.at)?
    } else if let Ok(stage) = known.parse() {
        referral::read(stage, &fields, raw.origin.at)?
    } else {
        return other::read(name, &fields, &raw.origin, generate_id);
    };
    Ok(ParsedEvent { event, id_is_generated: false })
}
