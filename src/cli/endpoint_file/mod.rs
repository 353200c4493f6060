//! Reads a set of endpoints as spreadsheets and databases export it. `table` and `json` find the rows,
//! `columns` says which key each column is, and `values` and `doubts` read and question each cell.

mod cells;
mod columns;
mod doubts;
mod entries;
mod json;
mod table;
#[cfg(test)]
mod tests;
mod values;

pub use cells::Backslashes;
pub use columns::{ColumnOptions, Mapping, parse_mapping};
pub use entries::{EndpointFile, Entry};
pub use values::typed;

use crate::error::Problem;
use crate::event::unpack;
use crate::text::{self, EncodingError};
use entries::{Encoding, Entries};

pub fn read(
    bytes: &[u8],
    columns: &ColumnOptions,
    backslashes: Backslashes,
) -> Result<EndpointFile, Problem> {
    let (text, encoding) = match text::decode(bytes) {
        Ok(text) => (text, Encoding::Unicode),
        // As a spreadsheet on Windows saves it.
        Err(EncodingError::Utf8(_)) => {
            (encoding_rs::WINDOWS_1252.decode(bytes).0, Encoding::Guessed)
        }
        Err(wide) => return Err(Problem::new(wide.to_string(), "export it again")),
    };
    let text = text.trim_end_matches(['\0', '\x1a']);
    let mut entries = Entries::new(columns, encoding);
    if unpack::trim(text).starts_with(['{', '[']) {
        json::read(text, &mut entries)?;
    } else {
        table::read(bytes, text, backslashes, &mut entries)?;
    }
    entries.finish()
}
