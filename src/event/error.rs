//! Why a message is no event.

use super::foreign::Foreign;
use crate::text::EncodingError;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ParseError {
    #[error("the message is larger than {0} bytes; raise delivery.max_event_size")]
    TooLarge(usize),
    #[error("the message is empty; publish a JSON object")]
    Empty,
    #[error("the message is compressed, but the stream is damaged or cut short")]
    Compression,
    #[error("cannot read the message: {0}")]
    Encoding(#[from] EncodingError),
    #[error("the message is {0}; {remedy}", remedy = .0.remedy())]
    Foreign(Foreign),
    #[error("the message is not JSON: {0}")]
    Json(String),
    #[error("the message is {0}; publish one JSON object for each event")]
    NotAnObject(&'static str),
    #[error("the message is nested more than {0} levels deep")]
    TooDeep(usize),
    #[error(
        "the message names no event; add `event` or `type`, or say where its name is with sources.event or sources.fields"
    )]
    Unnamed,
    #[error("sources.root finds nothing at {0:?}, and without it {1}")]
    NoRoot(String, Box<Self>),
    #[error("the data holds {0}, which JSON does not allow; publish null or a string in its place")]
    NonNumber(&'static str),
    #[error("`{0}` is missing or empty; add it, or point sources.fields at it")]
    Missing(&'static str),
    #[error("`{0}` appears twice with different values")]
    Repeated(String),
    #[error("`{field}` is {found}, but must be {expected}")]
    Invalid { field: &'static str, found: String, expected: &'static str },
}
