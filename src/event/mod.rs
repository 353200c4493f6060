//! Turns a message's bytes into a typed event, or into the reason why they are none. It accepts
//! what producers really send, guesses nothing, and does no I/O.

mod error;
mod fields;
pub mod foreign;
pub mod json;
mod kinds;
mod mapping;
mod message;
mod model;
mod parse;
mod php;
pub mod suggest;
#[cfg(test)]
pub mod tests;
mod times;
pub mod unpack;

pub use error::ParseError;
pub use fields::normal_id;
pub use mapping::{
    EXTRA_NAME_RULE, FIELD_NAMES, FieldMapping, FieldSource, MAX_EXTRA_FIELDS, is_extra_name,
};
pub use message::{HEADER_PREFIX, MessageOrigin, NAMED_PROPERTIES, RawMessage};
pub use model::{
    ALERT_PREFIX, Event, EventLabels, Kind, Other, ParsedEvent, Referral, Stage, TEST_PLAYER, Vote,
};
pub use parse::{parse, readable_labels};
