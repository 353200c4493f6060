//! Finds the header and the entries of a table, and makes sure that no entry is passed over.

use serde_json::Value;

use super::cells::{Backslashes, QUOTE_HINT, Row, Rows};
use super::doubts::{self, Doubt};
use super::entries::{Entries, too_many};
use crate::endpoint::keys;
use crate::error::Problem;
use crate::event::foreign::Foreign;
use crate::protocol;
use crate::registry::MAX_ENDPOINTS;

const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];
const MAX_ROWS_ABOVE_HEADER: usize = 30;

pub fn read(
    bytes: &[u8],
    text: &str,
    backslashes: Backslashes,
    entries: &mut Entries<'_>,
) -> Result<(), Problem> {
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    let found = find_header(&text, backslashes, entries);
    let header_line = found.as_ref().map_or(usize::MAX, |(header, _)| header.line);
    let above_header = || text.lines().take(header_line - 1);
    if let Some(index) = above_header().position(|line| line.trim_start().starts_with("```")) {
        let what = format!("line {} is a Markdown fence", index + 1);
        return Err(Problem::new(what, "remove the lines that start with ```"));
    }
    let (header, rows) = found.ok_or_else(|| no_header(bytes, &text))?;
    let separator = rows.separator;
    if let Some(index) = above_header().position(|line| is_entry(line, separator)) {
        let what = format!("line {} has an entry, but the header is below it", index + 1);
        return Err(Problem::new(what, "put the header first"));
    }
    if header.cells.iter().any(|cell| cell.text.contains(['\u{85}', '\u{2028}', '\u{2029}'])) {
        return Err(Problem::new("its lines have unusual ends", "end each with LF or CRLF"));
    }
    // How many columns it should have is not known.
    refuse_swallowed_rows(&header, 0, separator)?;
    let columns: Vec<_> = header.cells.iter().map(|cell| cell.text.trim()).collect();
    entries.columns.add_header(&columns)?;
    let has_values = |row: &Row<'_>| row.cells.iter().any(|cell| !cell.text.is_empty());
    // Counted first, so that a file which is too large is refused before it fills the memory.
    let most_rows = MAX_ENDPOINTS + MAX_ROWS_ABOVE_HEADER;
    if rows.clone().flatten().filter(has_values).nth(most_rows).is_some() {
        return Err(too_many());
    }
    let of_verified =
        columns.iter().position(|it| entries.columns.keys_for(it).contains(&keys::VERIFIED.name));
    let is_aligned = header.cells.iter().any(|cell| cell.was_padded);
    for row in rows {
        let row = row?;
        if is_decoration(&row)
            || row.cells.iter().map(|it| it.text.trim()).eq(columns.iter().copied())
        {
            continue;
        }
        refuse_swallowed_rows(&row, columns.len(), separator)?;
        let mut entry = entries.begin(format!("line {}", row.line));
        if row.cells.len() != columns.len() {
            entry.doubt("the row", Doubt::CellCount);
        }
        for (index, cell) in row.cells.iter().enumerate().filter(|(_, it)| !it.text.is_empty()) {
            match columns.get(index).filter(|column| !column.is_empty()) {
                Some(column) => entry.add(column, &cell.text.as_ref().into(), |key| {
                    doubts::about_cell(key, cell, is_aligned, backslashes)
                }),
                // A row number, as pandas writes it.
                None if index == 0 => {}
                None => entry.refuse(Problem::new(
                    format!("column {} has a value, and no name", index + 1),
                    "put quotes around a cell that has the separator in it",
                )),
            }
        }
        // Other empty cells are keys that are left out.
        let has_value = |index: usize| row.cells.get(index).is_some_and(|it| !it.text.is_empty());
        if let Some(index) = of_verified.filter(|index| !has_value(*index)) {
            entry.add(columns[index], &Value::Null, |_| None);
        }
        entry.end();
    }
    Ok(())
}

/// The header is the row that names the most keys, with whichever separator gives the most.
/// Returns it with the rows below it.
fn find_header<'a>(
    text: &'a str,
    backslashes: Backslashes,
    entries: &Entries<'_>,
) -> Option<(Row<'a>, Rows<'a>)> {
    let mut best = None;
    let mut most_keys = 1;
    let mut rest = text;
    let mut tried = 0;
    for line in 1.. {
        let (first, later) = rest.split_once('\n').unwrap_or((rest, ""));
        for separator in SEPARATORS.into_iter().filter(|it| first.contains(*it)) {
            let mut rows = Rows { rest, line, separator, backslashes };
            let Some(Ok(row)) = rows.next() else { continue };
            let keys =
                row.cells.iter().map(|cell| entries.columns.keys_for(&cell.text).len()).sum();
            if keys > most_keys {
                (best, most_keys) = (Some((row, rows)), keys);
            }
        }
        rest = later;
        tried += usize::from(!first.is_empty());
        if rest.is_empty() || tried == MAX_ROWS_ABOVE_HEADER {
            break;
        }
    }
    best
}

fn no_header(bytes: &[u8], text: &str) -> Problem {
    let starts_json = |line: &str| line.trim_start().starts_with(['{', '[']);
    if let Some(index) = text.lines().take(MAX_ROWS_ABOVE_HEADER).position(starts_json)
        && Foreign::of_bytes(bytes).is_none()
    {
        let what = format!("it has a comment or other text above the JSON in line {}", index + 1);
        return Problem::new(what, "remove that, since JSON has no comments");
    }
    match Foreign::of_bytes(bytes) {
        Some(format) => Problem::new(format!("it is {format}"), "save it as plain CSV or JSON"),
        None => Problem::new(
            "it has no header row with two or more of the columns name, protocol, server_id and url",
            "give CSV with a header row, or JSON. For columns of other names, add flags such as `--map server_id=id --map url=callback_url`",
        ),
    }
}

/// Two stray quotes make one valid cell of all that is between them.
fn refuse_swallowed_rows(row: &Row<'_>, columns: usize, separator: char) -> Result<(), Problem> {
    let has_rows = |text: &str| {
        text.contains('\n')
            && (row.cells.len() != columns || text.matches(separator).count() + 1 >= columns)
            && text.lines().any(|line| is_entry(line, separator))
    };
    if row.cells.iter().any(|cell| has_rows(&cell.text)) {
        let what = format!("line {} has a quote that closes only in a later row", row.line);
        return Err(Problem::new(what, QUOTE_HINT));
    }
    Ok(())
}

/// Every entry names its protocol.
fn is_entry(line: &str, separator: char) -> bool {
    let is_protocol = |cell: &str| protocol::named(&cell.trim().trim_matches('"').to_lowercase());
    line.matches(separator).count() >= 2
        && line.split(separator).any(|it| is_protocol(it).is_some())
}

/// An empty row, a rule, a comment, or the count that `psql` prints.
fn is_decoration(row: &Row<'_>) -> bool {
    let is_rule = row.cells.iter().all(|cell| cell.text.chars().all(|c| "-+=: ".contains(c)));
    let is_footer =
        |text: &str| text.starts_with('#') || text.ends_with(" rows)") || text.ends_with(" row)");
    is_rule || matches!(&row.cells[..], [only] if is_footer(&only.text))
}
