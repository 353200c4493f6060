//! Splits CSV into rows and cells. Unlike the usual readers, it refuses a quote that does not close,
//! and says whether a cell was quoted.

use std::borrow::Cow;

use crate::error::Problem;
use crate::registry::MAX_ENTRY_BYTES;

pub const QUOTE_HINT: &str = "close the quote, and write a quote inside a cell as \"\"";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Backslashes {
    AreText,
    /// As MySQL and PostgreSQL's `COPY` write them.
    AreEscapes,
}

#[derive(PartialEq)]
pub struct Cell<'a> {
    pub text: Cow<'a, str>,
    /// It was not quoted, and spaces around it were dropped.
    pub was_padded: bool,
}

pub struct Row<'a> {
    pub line: usize,
    pub cells: Vec<Cell<'a>>,
}

#[derive(Clone)]
pub struct Rows<'a> {
    /// Its lines end in `\n`.
    pub rest: &'a str,
    pub line: usize,
    pub separator: char,
    pub backslashes: Backslashes,
}

impl<'a> Iterator for Rows<'a> {
    type Item = Result<Row<'a>, Problem>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.rest.is_empty() {
            return None;
        }
        let row = self.row();
        if row.is_err() {
            self.rest = "";
        }
        Some(row)
    }
}

impl<'a> Rows<'a> {
    fn row(&mut self) -> Result<Row<'a>, Problem> {
        let mut row = Row { line: self.line, cells: Vec::new() };
        let whole = &self.rest[..self.rest.floor_char_boundary(MAX_ENTRY_BYTES)];
        let mut rest = whole;
        loop {
            let (cell, length) = self.cell(rest)?;
            row.cells.push(cell);
            self.line += rest[..length].matches('\n').count();
            rest = &rest[length..];
            match rest.strip_prefix(self.separator) {
                Some(after) => rest = after,
                None => break,
            }
        }
        if rest.is_empty() && whole.len() < self.rest.len() {
            let what = format!("line {} is longer than 256 KiB", row.line);
            return Err(Problem::new(what, "leave out the columns that hookhop does not need"));
        }
        let after = &self.rest[whole.len() - rest.len()..];
        self.rest = after.strip_prefix('\n').unwrap_or(after);
        self.line += 1;
        Ok(row)
    }

    /// The first cell of `text`, and the bytes that it takes.
    fn cell(&self, text: &'a str) -> Result<(Cell<'a>, usize), Problem> {
        let is_end = |c| c == self.separator || c == '\n';
        let is_padding = |c: char| c.is_whitespace() && !is_end(c);
        let bare = &text[..self.find(text, is_end).unwrap_or(text.len())];
        let start = text.trim_start_matches(is_padding);
        // `="007"` is how a spreadsheet keeps leading zeros.
        if let Some(inside) = start.strip_prefix('=').unwrap_or(start).strip_prefix('"') {
            let close = self.closing_quote(inside);
            let after = close.map(|close| inside[close + 1..].trim_start_matches(is_padding));
            if let Some((close, after)) = close.zip(after)
                && after.chars().next().is_none_or(is_end)
            {
                let cell = Cell { text: self.unquote(&inside[..close]), was_padded: false };
                return Ok((cell, text.len() - after.len()));
            }
            if close.is_some_and(|close| inside[..close].ends_with('\\')) {
                let what = format!("line {} has a quote with a backslash before it", self.line);
                return Err(Problem::new(what, "add --unescape, or write such a quote as \"\""));
            }
            // A file that quotes nothing may still have a cell such as `"Best" server`.
            if bare.matches('"').count() % 2 == 1 {
                let what = format!(
                    "line {} has a cell that starts with a quote and does not end with one",
                    self.line
                );
                return Err(Problem::new(what, QUOTE_HINT));
            }
        }
        let trimmed = bare.trim();
        let text = if trimmed == "\\N" { trimmed.into() } else { self.unescape(trimmed) };
        Ok((Cell { text, was_padded: trimmed != bare }, bare.len()))
    }

    /// Passes over escaped characters.
    fn find(&self, text: &str, is_wanted: impl Fn(char) -> bool) -> Option<usize> {
        let mut chars = text.char_indices();
        while let Some((at, c)) = chars.next() {
            if is_wanted(c) {
                return Some(at);
            }
            if c == '\\' && self.backslashes == Backslashes::AreEscapes {
                chars.next();
            }
        }
        None
    }

    fn closing_quote(&self, inside: &str) -> Option<usize> {
        let mut at = 0;
        loop {
            at += self.find(&inside[at..], |c| c == '"')?;
            if !inside[at + 1..].starts_with('"') {
                return Some(at);
            }
            at += 2;
        }
    }

    fn unquote(&self, inside: &'a str) -> Cow<'a, str> {
        if !inside.contains('"') {
            return self.unescape(inside);
        }
        let mut text = String::new();
        let mut rest = inside;
        while let Some(at) = self.find(rest, |c| c == '"') {
            text += &self.unescape(&rest[..=at]);
            rest = rest.get(at + 2..).unwrap_or_default();
        }
        text += &self.unescape(rest);
        let formula = text.strip_prefix("=\"").and_then(|rest| rest.strip_suffix('"'));
        formula.unwrap_or(&text).to_owned().into()
    }

    fn unescape(&self, text: &'a str) -> Cow<'a, str> {
        if self.backslashes == Backslashes::AreText {
            return text.into();
        }
        let mut plain = String::new();
        let mut chars = text.chars();
        while let Some(c) = chars.next() {
            plain.push(match if c == '\\' { chars.next() } else { None } {
                None => c,
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some('b') => '\x08',
                Some('f') => '\x0c',
                Some('v') => '\x0b',
                Some('Z') => '\x1a',
                Some('0') => '\0',
                Some(itself) => itself,
            });
        }
        plain.into()
    }
}
