//! Text from outside: decoding it, and keeping it harmless.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use icu_normalizer::{ComposingNormalizerBorrowed, DecomposingNormalizerBorrowed};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

const MAX_FILE_BYTES: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum EncodingError {
    #[error("it is not UTF-8 (byte {0} is invalid); save or send it as UTF-8")]
    Utf8(usize),
    #[error("it looks like UTF-{0} but is not valid as such; save or send it as UTF-8")]
    Wide(u8),
}

/// Decodes UTF-8, UTF-16 or UTF-32, without the byte-order mark. With no mark, the zero bytes of
/// the first character tell the encoding, since JSON and TOML start with ASCII.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, EncodingError> {
    let utf16 = |order: &'static Encoding| {
        let text = order.decode_without_bom_handling_and_without_replacement(bytes);
        text.map(Cow::into_owned).ok_or(EncodingError::Wide(16))
    };
    let wide = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=0x7F, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0x7F, ..] => utf32(bytes, u32::from_be_bytes),
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(UTF_16LE),
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(UTF_16BE),
        _ => {
            let text = str::from_utf8(bytes).map_err(|e| EncodingError::Utf8(e.valid_up_to()))?;
            return Ok(Cow::Borrowed(text.trim_start_matches('\u{feff}')));
        }
    };
    Ok(Cow::Owned(wide?.trim_start_matches('\u{feff}').to_owned()))
}

/// The encoding that `charset=` names in a `Content-Type`.
pub fn charset_in(text: &str) -> Option<&'static Encoding> {
    let text = text.to_ascii_lowercase();
    let value = text.split_once("charset")?.1.trim_start_matches([' ', '=', '"', '\'']);
    let label = value.split([';', ' ', '"', '\'']).next()?;
    Encoding::for_label(label.as_bytes())
}

/// A whole config, secret or PEM file, in any Unicode encoding.
pub fn read_file(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other("it is larger than 64 MiB"));
    }
    decode(&bytes).map(Into::into).map_err(io::Error::other)
}

/// `encoding_rs` has no UTF-32.
fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, EncodingError> {
    let (units, rest) = bytes.as_chunks();
    let text: Option<_> = units.iter().copied().map(unit).map(char::from_u32).collect();
    text.filter(|_| rest.is_empty()).ok_or(EncodingError::Wide(32))
}

/// Escapes whatever could move a terminal's cursor, end a log line or reorder the text around it.
pub fn printable(text: &str) -> Cow<'_, str> {
    escape(text, is_control)
}

/// As [`printable`], but line breaks and tabs stay.
pub fn printable_block(text: &str) -> Cow<'_, str> {
    escape(text, |c| is_control(c) && !matches!(c, '\n' | '\r' | '\t'))
}

/// One line of JSON that is as safe on a terminal as [`printable`] text.
pub fn json_line(value: &impl serde::Serialize) -> String {
    let line = serde_json::to_string(value).unwrap_or_default();
    if !line.contains(is_control) {
        return line;
    }
    line.chars()
        .map(|c| if is_control(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() })
        .collect()
}

fn is_control(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn escape(text: &str, harmful: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&harmful) {
        return Cow::Borrowed(text);
    }
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if harmful(c) { safe.extend(c.escape_default()) } else { safe.push(c) }
    }
    Cow::Owned(safe)
}

/// A space goes as `%20`, which every decoder reads alike; `+` is not.
pub fn url_encode(text: &str) -> String {
    const ESCAPED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, ESCAPED).to_string()
}

pub fn url_encode_pairs(pairs: &[(String, String)]) -> String {
    pairs
        .iter()
        .map(|(name, value)| format!("{}={}", url_encode(name), url_encode(value)))
        .collect::<Vec<_>>()
        .join("&")
}

/// How names are searched for: without case, accents or any difference of Unicode form.
pub fn fold(name: &str) -> String {
    let name = name.trim();
    if name.is_ascii() {
        return name.to_ascii_lowercase();
    }
    let is_accent = |c: &char| matches!(c, '\u{300}'..='\u{36f}' | '\u{1ab0}'..='\u{1aff}' | '\u{1dc0}'..='\u{1dff}' | '\u{fe00}'..='\u{fe0f}');
    let without_stroke = |c| match c {
        'ø' => 'o',
        'ł' => 'l',
        'đ' => 'd',
        'ħ' => 'h',
        other => other,
    };
    let letters = DecomposingNormalizerBorrowed::new_nfkd().normalize_iter(name.chars());
    // By way of upper case, so that ß meets SS and ς meets σ.
    let letters = letters
        .flat_map(char::to_lowercase)
        .flat_map(char::to_uppercase)
        .flat_map(char::to_lowercase);
    letters.filter(|c| !is_accent(c)).map(without_stroke).collect()
}

/// The one rule for who is the same player. Letter case, spaces at the ends and the Unicode form make
/// no difference, but `Zoe` and `Zoë` are two players. The log stores hashes of these.
pub fn player_key(name: &str) -> String {
    // Letter by letter, so that a letter's place in the name makes no difference.
    let letters = name.trim().chars().flat_map(char::to_lowercase);
    let letters = letters.map(|letter| if letter == 'ς' { 'σ' } else { letter });
    ComposingNormalizerBorrowed::new_nfc().normalize_iter(letters).collect()
}

pub fn is_same_player(one: &str, other: &str) -> bool {
    player_key(one) == player_key(other)
}

/// The log stores these, so the function never changes.
pub fn short_hash(text: &str) -> i64 {
    let digest = <sha2::Sha256 as sha2::Digest>::digest(text);
    i64::from_be_bytes(std::array::from_fn(|index| digest[index]))
}

pub const NAME_RULE: &str = "up to 100 letters, digits, and - _ . :";

pub fn is_name(text: &str) -> bool {
    (1..=100).contains(&text.len())
        && text.chars().all(|c| c.is_alphanumeric() || "-_.:".contains(c))
}

/// The first `count` characters.
pub fn first(text: &str, count: usize) -> &str {
    text.char_indices().nth(count).map_or(text, |(end, _)| &text[..end])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_reads_the_same() {
        for text in ["{Zoë😊}", "\u{feff}{Zoë😊}"] {
            let encodings: [Vec<u8>; 5] = [
                text.into(),
                text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
                text.chars().flat_map(|c| u32::from(c).to_be_bytes()).collect(),
            ];
            for bytes in encodings {
                assert_eq!(decode(&bytes).unwrap(), "{Zoë😊}");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_not_guessed() {
        assert_eq!(decode(b"Zo\xeb!"), Err(EncodingError::Utf8(2)));
    }

    #[test]
    fn escapes_cannot_reach_a_terminal() {
        assert_eq!(printable("a\x1b[2J\n\u{9b}\u{202e}Zoë😊"), r"a\u{1b}[2J\n\u{9b}\u{202e}Zoë😊");
        assert_eq!(json_line(&"\x1b\u{9b}ë"), r#""\u001b\u009bë""#);
    }
}
