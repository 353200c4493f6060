//! Reads a reply's body as a browser would: decompressed, and in the encoding that it states.

use std::io::Read;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::text;

pub const MAX_BODY_BYTES: usize = 64 << 10;
/// Browsers look this far for a `meta` tag.
const META_WITHIN: usize = 1024;

/// What the headers say of the body.
#[derive(Default)]
pub struct BodyFormat {
    pub content_type: String,
    pub content_encoding: String,
}

impl BodyFormat {
    pub fn text(&self, bytes: Vec<u8>) -> String {
        let bytes = self.decompress(&bytes).unwrap_or(bytes);
        let start = String::from_utf8_lossy(&bytes[..bytes.len().min(META_WITHIN)]);
        let in_meta_tag = || {
            let start = start.to_ascii_lowercase();
            start.split("<meta").skip(1).find_map(text::charset_in).map(Encoding::output_encoding)
        };
        let encoding = match text::charset_in(&self.content_type).or_else(in_meta_tag) {
            Some(stated) => stated,
            None => match text::decode(&bytes) {
                Ok(text) => return text.into_owned(),
                Err(_) if self.content_type.starts_with("text/") && !is_cut_utf8(&bytes) => {
                    WINDOWS_1252
                }
                Err(_) => UTF_8,
            },
        };
        // A byte-order mark wins over what is stated.
        encoding.decode(&bytes).0.into_owned()
    }

    /// We ask for no compression, but some servers use it anyway.
    fn decompress(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let stream: Box<dyn Read> = match (self.content_encoding.as_str(), bytes) {
            ("gzip" | "x-gzip", _) => Box::new(MultiGzDecoder::new(bytes)),
            ("deflate", [0x78, ..]) => Box::new(ZlibDecoder::new(bytes)),
            ("deflate", _) => Box::new(DeflateDecoder::new(bytes)),
            _ => return None,
        };
        let mut plain = Vec::new();
        let result = stream.take(MAX_BODY_BYTES as u64).read_to_end(&mut plain);
        (result.is_ok() || !plain.is_empty()).then_some(plain)
    }
}

fn is_cut_utf8(bytes: &[u8]) -> bool {
    bytes.len() >= MAX_BODY_BYTES
        && str::from_utf8(bytes).is_err_and(|error| error.error_len().is_none())
}
