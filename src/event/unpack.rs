//! Takes off the wrappings that producers put around JSON.

use std::borrow::Cow;
use std::io::Read;

use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use super::foreign::Foreign;
use super::{ParseError, RawMessage};
use crate::text;

/// How many times a document may have been encoded as a JSON string.
const MAX_QUOTINGS: usize = 3;

/// A message's text, by what its bytes and its properties say.
pub fn body_text(raw: &RawMessage, max_size: usize) -> Result<Cow<'_, str>, ParseError> {
    let encoding = raw.origin.property("content_encoding").unwrap_or_default();
    // PHP and .NET leave out the wrapper by which the other compressions are recognised.
    let is_bare_deflate = encoding.eq_ignore_ascii_case("deflate") && raw.bytes.len() <= max_size;
    let bytes = match is_bare_deflate.then(|| inflate(DeflateDecoder::new(&*raw.bytes), max_size)) {
        Some(Err(ParseError::Compression)) | None => decompress(&raw.bytes, max_size)?,
        Some(inflated) => inflated?.into(),
    };
    if let Some(format) = Foreign::of_bytes(&bytes) {
        return Err(ParseError::Foreign(format));
    }
    let in_stated_charset = |bytes: &[u8]| {
        let of_type = raw.origin.property("content_type").and_then(text::charset_in);
        let charset = of_type.or_else(|| encoding_rs::Encoding::for_label(encoding.as_bytes()))?;
        Some(charset.decode_without_bom_handling_and_without_replacement(bytes)?.into_owned())
    };
    let text = match &bytes {
        Cow::Borrowed(bytes) => text::decode(bytes),
        Cow::Owned(bytes) => text::decode(bytes).map(|text| text.into_owned().into()),
    };
    Ok(unquoted(text.or_else(|why| in_stated_charset(&bytes).map(Cow::Owned).ok_or(why))?))
}

/// Without the quoting of a document that was encoded as a JSON string.
pub fn unquoted(mut text: Cow<'_, str>) -> Cow<'_, str> {
    for _ in 0..MAX_QUOTINGS {
        match unquote(trim(&text)) {
            Some(inner) => text = Cow::Owned(inner),
            None => break,
        }
    }
    text
}

/// Never holds more than `max_size` decompressed bytes.
pub fn decompress(bytes: &[u8], max_size: usize) -> Result<Cow<'_, [u8]>, ParseError> {
    Ok(match bytes {
        _ if bytes.len() > max_size => return Err(ParseError::TooLarge(max_size)),
        [0x1F, 0x8B, ..] => inflate(MultiGzDecoder::new(bytes), max_size)?.into(),
        [0x78, 0x01 | 0x5E | 0x9C | 0xDA, ..] => inflate(ZlibDecoder::new(bytes), max_size)?.into(),
        _ => bytes.into(),
    })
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
