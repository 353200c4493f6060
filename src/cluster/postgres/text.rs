//! PostgreSQL's text cannot hold NUL or bad UTF-8, and others' text can. Each such byte is stored as
//! U+FFFF and two hex digits, and so are the bytes of U+FFFF itself. This is part of the format.

use std::borrow::Cow;
use std::fmt::Write;

const ESCAPE: char = '\u{ffff}';

pub fn escape(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(['\0', ESCAPE])
    {
        return text.into();
    }
    let mut text = String::new();
    let add_escaped = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(text, "{ESCAPE}{byte:02x}"));
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\0' | ESCAPE => add_escaped(&mut text, character.to_string().as_bytes()),
                plain => text.push(plain),
            }
        }
        add_escaped(&mut text, chunk.invalid());
    }
    text.into()
}

pub fn unescape(text: &str) -> Vec<u8> {
    let mut parts = text.split(ESCAPE);
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2).unwrap_or(("", part));
        bytes.extend(u8::from_str_radix(digits, 16));
        bytes.extend(rest.as_bytes());
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_bytes_come_back_as_they_were() {
        let pieces: [&[u8]; 7] =
            [b"\0", b"\xff", b"\xef\xbf", "\u{ffff}".as_bytes(), "ë😊".as_bytes(), b"00", b"a"];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let bytes: Vec<u8> = (0..rng.usize(..6))
                .flat_map(|_| pieces[rng.usize(..pieces.len())])
                .copied()
                .collect();
            let text = escape(&bytes);
            assert!(!text.contains('\0'));
            assert_eq!(unescape(&text), bytes);
        }
    }
}
