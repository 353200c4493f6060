//! Fills a message's placeholders so that no value formats anything, ends its code span, or becomes an invite.

use std::ops::Range;

use crate::protocol::template::{self, Piece};
use crate::text;

const ZERO_WIDTH_SPACE: char = '\u{200b}';

/// A value for a placeholder.
pub enum Text {
    Ours(String),
    Others(String),
}

pub fn fill(message: &str, value: impl Fn(&str) -> Text) -> String {
    let code = code_spans(message);
    let mut filled = String::new();
    let mut at = 0;
    for Piece { text, name } in template::pieces(message) {
        filled.push_str(text);
        at += text.len();
        let Some(name) = name else { continue };
        filled.push_str(&match value(name) {
            Text::Ours(text) => text,
            Text::Others(text) if code.iter().any(|span| span.contains(&at)) => in_code(&text),
            Text::Others(text) if ends_in_url(&message[..at]) => text::url_encode(&text),
            Text::Others(text) => escape(&text),
        });
        at += name.len() + "{}".len();
    }
    filled
}

/// What lies between a run of backticks and the next such run.
fn code_spans(message: &str) -> Vec<Range<usize>> {
    let mut spans = Vec::new();
    let mut at = 0;
    while let Some(start) = message[at..].find('`').map(|found| at + found) {
        if message[at..start].ends_with('\\') {
            at = start + 1;
            continue;
        }
        at = message.len() - message[start..].trim_start_matches('`').len();
        let fence = &message[start..at];
        if let Some(length) = message[at..].find(fence) {
            spans.push(at..at + length);
            at += length + fence.len();
        }
    }
    spans
}

fn ends_in_url(before: &str) -> bool {
    let word = before.rsplit(|c: char| c.is_whitespace() || ")>".contains(c)).next();
    word.is_some_and(|word| word.contains("http://") || word.contains("https://"))
}

/// It is never empty, or the backticks around it would join.
fn in_code(value: &str) -> String {
    if value.is_empty() { " ".into() } else { plain_line(value).replace('`', "'") }
}

pub fn escape(value: &str) -> String {
    let mut safe = String::new();
    for (index, c) in plain_line(value).chars().enumerate() {
        let starts_list = (c == '-' && index == 0)
            || (c == '.' && safe.bytes().all(|byte| byte.is_ascii_digit()));
        if starts_list || r"\*_~`|<>[]()#:@".contains(c) {
            safe.push('\\');
        }
        safe.push(c);
    }
    safe
}

/// On one line, since some Markdown counts only at a line's start. An invite needs no `https://`,
/// so an invisible space breaks up Discord's domains.
fn plain_line(value: &str) -> String {
    let mut line = String::new();
    for part in text::printable(value).split_inclusive('.') {
        line.push_str(part);
        let lower = part.to_ascii_lowercase();
        if lower.ends_with("discord.") || lower.ends_with("discordapp.") {
            line.push(ZERO_WIDTH_SPACE);
        }
    }
    line
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_escaped_for_its_place() {
        for (message, value, expected) in [
            ("{a} `{a}` {a}", "M_L", r"M\_L `M_L` M\_L"),
            ("```\n{a}\n``` ``{a}``", "a``*b", "```\na''*b\n``` ``a''*b``"),
            ("`{a}` `x`", "", "` ` `x`"),
            ("é` {a}", "M_L", r"é` M\_L"),
            (r"\`{a}\`", "M_L", r"\`M\_L\`"),
            ("https://x.example/u/{a} {a}", "M_L )", r"https://x.example/u/M_L%20%29 M\_L \)"),
            ("[{a}](<https://x.example/{a}>){a}", "M_L", r"[M\_L](<https://x.example/M_L>)M\_L"),
            ("{a}", "Discord.gg/x", "Discord.\u{200b}gg/x"),
            ("`{a}`", "discordapp.com/invite/x", "`discordapp.\u{200b}com/invite/x`"),
            ("{a}", "mira.lee", "mira.lee"),
        ] {
            assert_eq!(fill(message, |_| Text::Others(value.into())), expected);
        }
    }
}
