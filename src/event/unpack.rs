//! Takes off the wrappings that producers put around JSON.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{MultiGzDecoder, ZlibDecoder};

use super::ParseError;
use crate::text;

/// How many times a document may have been encoded as a JSON string.
const MAX_QUOTINGS: usize = 3;

/// Decompresses, decodes and unquotes, never holding more than `max_size` decompressed bytes.
pub fn json_text(bytes: &[u8], max_size: usize) -> Result<Cow<'_, str>, ParseError> {
    let mut text = decompressed_text(bytes, max_size)?;
    for _ in 0..MAX_QUOTINGS {
        match unquote(trim(&text)) {
            Some(inner) => text = Cow::Owned(inner),
            None => break,
        }
    }
    Ok(text)
}

pub fn decompressed_text(bytes: &[u8], max_size: usize) -> Result<Cow<'_, str>, ParseError> {
    let inflated = match bytes {
        _ if bytes.len() > max_size => return Err(ParseError::TooLarge(max_size)),
        [0x1F, 0x8B, ..] => inflate(MultiGzDecoder::new(bytes), max_size)?,
        [0x78, 0x01 | 0x5E | 0x9C | 0xDA, ..] => inflate(ZlibDecoder::new(bytes), max_size)?,
        _ => return Ok(text::decode(bytes)?),
    };
    Ok(Cow::Owned(text::decode(&inflated)?.into_owned()))
}

/// Drops white space, a C string's terminator and a DOS end-of-file mark from both ends.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\0' | '\x1a' | '\u{feff}'))
}

fn unquote(text: &str) -> Option<String> {
    let inner: String = text.starts_with('"').then(|| serde_json::from_str(text).ok())??;
    trim(&inner).starts_with(['{', '[', '"']).then_some(inner)
}

fn inflate(stream: impl Read, max_size: usize) -> Result<Vec<u8>, ParseError> {
    let mut bytes = Vec::new();
    stream
        .take(max_size as u64 + 1)
        .read_to_end(&mut bytes)
        .map_err(|_| ParseError::Compression)?;
    if bytes.len() > max_size { Err(ParseError::TooLarge(max_size)) } else { Ok(bytes) }
}
