//! Turns a message's bytes into a typed event, or into the reason why they are none. It accepts
//! what producers really send, guesses nothing, and does no I/O.

mod error;
mod fields;
pub mod json;
mod message;
mod model;
mod other;
mod parse;
mod referral;
#[cfg(test)]
pub mod tests;
pub mod unpack;
mod vote;

pub use error::ParseError;
pub use fields::{FIELD_NAMES, FieldMapping, normal_id, unix_time};
pub use message::{MessageOrigin, RawMessage};
pub use model::{Event, Kind, Other, ParsedEvent, Referral, Stage, Vote};
pub use parse::parse;
