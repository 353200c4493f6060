//! Reads a reply's body: decompressed, and in the encoding that its `Content-Type` states.

use std::io::Read;

use encoding_rs::UTF_8;
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};

use crate::text;

pub const MAX_BODY_BYTES: usize = 64 << 10;

/// What the headers say of the body.
#[derive(Default)]
pub struct BodyFormat {
    pub content_type: String,
    pub content_encoding: String,
}

impl BodyFormat {
    pub fn text(&self, bytes: Vec<u8>) -> String {
        let bytes = self.decompress(&bytes).unwrap_or(bytes);
        let encoding = text::charset_in(&self.content_type).unwrap_or(UTF_8);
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
