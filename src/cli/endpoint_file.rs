//! Reads a set of endpoints from CSV, JSON or JSON Lines, as spreadsheets and databases export it.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::endpoint::keys;
use crate::error::Refusal;
use crate::event::{json, unpack};
use crate::manage::EndpointSource;
use crate::protocol::key::Kind;
use crate::registry::{Document, MAX_ENDPOINTS, MAX_ENTRY_BYTES};
use crate::text;

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// Each takes up to 150 bytes once it is parsed, however short its text.
const MAX_JSON_VALUES: usize = 5_000_000;
const MAX_ROWS_ABOVE_HEADER: usize = 30;

pub struct Entry {
    /// Such as "line 3".
    pub place: String,
    pub name: String,
    pub settings: Document,
}

impl EndpointSource for Arc<[Entry]> {
    fn entries(
        &self,
    ) -> Result<impl Iterator<Item = (String, Result<Document, Refusal>)>, Refusal> {
        Ok(self.iter().map(|entry| (entry.name.clone(), Ok(entry.settings.clone()))))
    }
}

pub fn read(bytes: &[u8]) -> Result<Vec<Entry>, String> {
    // What is not Unicode comes from a spreadsheet on Windows.
    let text = text::decode(bytes).unwrap_or_else(|_| encoding_rs::WINDOWS_1252.decode(bytes).0);
    let text = text.trim_end_matches(['\0', '\x1a']);
    let rows = if unpack::trim(text).starts_with(['{', '[']) {
        json_rows(text)?
    } else {
        table_rows(text)?
    };
    rows.into_iter()
        .map(|(place, row)| entry(&place, row).map_err(|why| format!("{place} {why}")))
        .collect()
}

/// Takes out the columns that have nothing to do with hookhop, such as a table's `created_at`, and
/// returns their names. One that may be a misspelt key or a secret stays, to be refused.
pub fn remove_other_columns(entries: &mut [Entry]) -> BTreeSet<String> {
    let is_other = |column: &&String| {
        let lower = column.to_lowercase();
        let is_near = |key: &str| {
            !COMMON_COLUMNS.contains(&key)
                && strsim::damerau_levenshtein(&lower, key) <= 1 + key.len() / 8
        };
        let mut values = entries.iter().filter_map(|entry| entry.settings.get(*column));
        if COMMON_COLUMNS.contains(&column.as_str()) {
            let has_values = values.clone().any(|value| !value.is_null());
            return has_values && !values.any(|value| is_meant_as_key(column, value));
        }
        !known_keys().any(is_near)
            && !["secret", "token", "password", "key"].iter().any(|word| lower.contains(word))
    };
    let columns: BTreeSet<_> = entries.iter().flat_map(|entry| entry.settings.keys()).collect();
    let others: BTreeSet<_> = columns.into_iter().filter(is_other).cloned().collect();
    for entry in entries {
        entry.settings.retain(|column, _| !others.contains(column));
    }
    others
}

/// Keys whose names a site's own table is likely to use for something else.
const COMMON_COLUMNS: [&str; 3] = ["address", "player", "format"];

fn is_meant_as_key(column: &str, value: &Value) -> bool {
    let text = value.as_str().unwrap_or_default().to_lowercase();
    if column == "format" { ["form", "json"].contains(&text.as_str()) } else { text.contains('{') }
}

type Rows = Vec<(String, Document)>;

fn known_keys() -> impl Iterator<Item = &'static str> {
    keys::of_api().map(|key| key.name).chain(["name"])
}

/// `Server ID` and `serverId` are `server_id`.
fn known_key(written: &str) -> Option<&'static str> {
    let written = written.trim().trim_start_matches(['#', '\u{feff}']).replace('\u{a0}', " ");
    known_keys().find(|key| json::letters(key).eq(json::letters(&written)))
}

fn entry(place: &str, row: Document) -> Result<Entry, String> {
    let mut settings = Document::new();
    for (written, value) in row {
        // An unknown key is reported with the others' mistakes.
        let key = known_key(&written).map_or(written, String::from);
        let value = match value {
            Value::String(text) => typed(&key, &text),
            other => other,
        };
        settings.insert(key, value);
    }
    let name = settings
        .remove("name")
        .filter(|it| !it.is_null())
        .or_else(|| settings.get("server_id").cloned());
    let name = match name {
        Some(Value::String(name)) => name,
        Some(Value::Number(number)) => number.to_string(),
        _ => return Err("has no name and no server_id".into()),
    };
    Ok(Entry { place: place.to_owned(), name, settings })
}

/// A value that was written as text, in the type that its key has.
pub fn typed(key: &str, text: &str) -> Value {
    let trimmed = text.trim();
    let lower = trimmed.to_lowercase();
    match keys::kind_of(key) {
        _ if matches!(trimmed, "" | "NULL" | "\\N") => Value::Null,
        Some(Kind::Secret) => text.into(),
        Some(Kind::Flag) => match lower.as_str() {
            "true" | "t" | "yes" | "y" | "1" | "wahr" | "vrai" | "verdadero" => true.into(),
            "false" | "f" | "no" | "n" | "0" | "falsch" | "faux" | "falso" => false.into(),
            _ => trimmed.into(),
        },
        Some(Kind::Number(_)) => {
            let whole =
                trimmed.trim_end_matches(".00").trim_end_matches(".0").trim_end_matches(",0");
            whole.parse::<u32>().map_or(trimmed.into(), Into::into)
        }
        Some(Kind::Texts(_) | Kind::Spans | Kind::Statuses) => {
            let items = trimmed.split([',', ';', ' ', '|', '\n', '[', ']', '{', '}', '"', '\'']);
            items.filter(|item| !item.is_empty()).collect()
        }
        Some(Kind::Table(..) | Kind::Tables(_)) => {
            serde_json::from_str(trimmed).unwrap_or(trimmed.into())
        }
        _ => trimmed.into(),
    }
}

fn too_many() -> String {
    format!("it has more than {MAX_ENDPOINTS} entries, which is the most that the registry takes")
}

fn json_rows(text: &str) -> Result<Rows, String> {
    let text = text.replace('\u{feff}', "");
    // Found as text first, so that a file which is too large is refused before it fills the memory.
    let mut entries = Vec::new();
    for value in serde_json::Deserializer::from_str(&text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| format!("line {} is not valid JSON", error.line()))?;
        add_json_entries(value.get(), &mut entries)?;
        if entries.len() > MAX_ENDPOINTS {
            return Err(too_many());
        }
    }
    if json::count_values(&text) > MAX_JSON_VALUES {
        return Err(format!("it has more than {MAX_JSON_VALUES} values"));
    }
    let row = |(index, (name, text)): (usize, (Option<String>, &str))| {
        let place = format!("entry {}", index + 1);
        if text.len() > MAX_ENTRY_BYTES {
            return Err(format!("{place} is larger than 256 KiB"));
        }
        let mut row: Document =
            serde_json::from_str(text).map_err(|_| format!("{place} is not an object"))?;
        row.extend(name.map(|name| ("name".to_owned(), name.into())));
        Ok((place, row))
    };
    entries.into_iter().enumerate().map(row).collect()
}

/// Each entry's text, with its name if that stands outside it.
fn add_json_entries<'a>(
    text: &'a str,
    entries: &mut Vec<(Option<String>, &'a str)>,
) -> Result<(), String> {
    if json::count_members(text, 1) > MAX_ENDPOINTS {
        return Err(too_many());
    }
    if text.starts_with('[') {
        // Its elements take no memory here.
        let length = serde_json::from_str::<Vec<IgnoredAny>>(text).map_or(0, |list| list.len());
        if length > MAX_ENDPOINTS {
            return Err(too_many());
        }
        let list: Vec<&RawValue> = serde_json::from_str(text).unwrap_or_default();
        entries.extend(list.into_iter().map(|element| (None, element.get())));
        return Ok(());
    }
    let Ok(object) = json::Object::parse(text) else {
        entries.push((None, text));
        return Ok(());
    };
    let members: Vec<_> = object.into_members().collect();
    if let Some((_, inner)) = members.iter().find(|(key, _)| key == "endpoints") {
        add_json_entries(inner, entries)?;
    } else if members.iter().all(|(_, value)| value.starts_with('{')) {
        entries.extend(members.into_iter().map(|(name, value)| (Some(name), value)));
    } else {
        entries.push((None, text));
    }
    Ok(())
}

fn records(text: &str, separator: u8) -> impl Iterator<Item = csv::StringRecord> {
    let mut reader = csv::ReaderBuilder::new();
    reader.delimiter(separator).has_headers(false).flexible(true).trim(csv::Trim::All);
    reader.from_reader(text.as_bytes()).into_records().flatten()
}

/// The header is the row that names the most keys, with whichever separator gives the most.
fn find_header(text: &str) -> Option<(u8, usize, csv::StringRecord)> {
    let rows = SEPARATORS.into_iter().flat_map(|separator| {
        records(text, separator)
            .take(MAX_ROWS_ABOVE_HEADER)
            .enumerate()
            .map(move |(index, row)| (separator, index, row))
    });
    let known = |row: &csv::StringRecord| {
        row.iter().filter(|cell| known_key(&cell_text(cell)).is_some()).count()
    };
    rows.filter(|(.., row)| known(row) >= 2).min_by_key(|(.., row)| std::cmp::Reverse(known(row)))
}

/// Without the quotes that follow a space, or those by which a spreadsheet keeps leading zeros.
fn cell_text(cell: &str) -> String {
    let quoted =
        cell.trim_start_matches('=').strip_prefix('"').and_then(|rest| rest.strip_suffix('"'));
    quoted.map_or(cell.to_owned(), |inner| inner.replace("\"\"", "\""))
}

fn table_rows(text: &str) -> Result<Rows, String> {
    let text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    if let Some(index) = text.lines().position(|line| line.len() > MAX_ENTRY_BYTES) {
        return Err(format!("line {} is longer than 256 KiB", index + 1));
    }
    let (separator, header_index, header) = find_header(&text)
        .ok_or("it has no header row with columns such as name, protocol, server_id and url")?;
    let columns: Vec<_> = header.iter().map(cell_text).collect();
    if let Some(twice) = columns
        .iter()
        .filter_map(|it| known_key(it))
        .find(|key| columns.iter().filter(|it| known_key(it) == Some(key)).count() > 1)
    {
        return Err(format!("it has two columns for {twice}"));
    }
    let has_values = |record: &csv::StringRecord| record.iter().any(|cell| !cell.is_empty());
    let most_rows = MAX_ENDPOINTS + 2 * MAX_ROWS_ABOVE_HEADER;
    if text.lines().count() > most_rows
        && records(&text, separator).filter(has_values).nth(most_rows).is_some()
    {
        return Err(too_many());
    }
    let mut rows = Vec::new();
    for record in records(&text, separator).skip(header_index + 1) {
        let place = format!("line {}", record.position().map_or(0, csv::Position::line));
        let is_rule = record.iter().all(|cell| cell.chars().all(|c| "-+= ".contains(c)));
        let is_footer = record.len() == 1
            && (record[0].starts_with('#')
                || record[0].ends_with(" rows)")
                || record[0].ends_with(" row)"));
        if is_rule || is_footer || record == header {
            continue;
        }
        let mut row = Document::new();
        for (index, cell) in record.iter().enumerate().filter(|(_, cell)| !cell.is_empty()) {
            match columns.get(index) {
                // A row number, as pandas writes it.
                Some(column) if column.is_empty() && index == 0 => {}
                Some(column) if !column.is_empty() => {
                    _ = row.insert(column.clone(), cell_text(cell).into())
                }
                _ => {
                    return Err(format!(
                        "{place} has a value in column {}, which has no name",
                        index + 1
                    ));
                }
            }
        }
        rows.push((place, row));
    }
    Ok(rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(bytes: &[u8]) -> Value {
        read(bytes)
            .unwrap()
            .into_iter()
            .map(|mut entry| {
                entry.settings.retain(|_, it| !it.is_null());
                (entry.name, Value::from(entry.settings))
            })
            .collect()
    }

    #[test]
    fn every_usual_export_gives_the_same_endpoints() {
        let expected = serde_json::json!({"zoë": {"server_id": "007", "verified": false, "schedule": ["1m", "5m"]}});
        let utf16: Vec<u8> =
            "\u{feff}name\tserver_id\tverified\tschedule\r\nzoë\t007\tFALSE\t1m 5m\r\n"
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect();
        for bytes in [
            "name,server_id,verified,schedule,url\nzoë,007,f,\"{1m,5m}\",NULL\n".as_bytes(),
            b"sep=;\r\nOur servers;;;\r\n;;;\r\nName;Server ID;VERIFIED;Schedule\r\n\r\nzo\xeb;\"=\"\"007\"\"\";FALSCH;1m,5m\r\n;;;\r\n",
            "\u{feff}name, serverId, verified, schedule\rzoë, \"007\", no, 1m 5m\r".as_bytes(),
            " name | server_id | verified | schedule\n------+----\n zoë | 007 | f | {1m,5m}\n(1 row)\n".as_bytes(),
            &utf16,
            r#"[{"Name": "zoë", "server_id": "007", "verified": "0", "schedule": "[\"1m\",\"5m\"]"}]"#.as_bytes(),
            r#"{"name": "zoë", "server_id": "007", "verified": false, "schedule": ["1m", "5m"]}"#.as_bytes(),
            format!(r#"{{"endpoints": {expected}}}"#).as_bytes(),
        ] {
            assert_eq!(read_all(bytes), expected, "{}", bytes.escape_ascii());
        }
    }

    #[test]
    fn a_column_is_left_out_unless_it_may_be_a_key_or_a_secret() {
        let mut entries =
            read(b"name,url,id,Notes,created_at,verifed,api_token\na,b,1,c,d,no,e").unwrap();
        assert!(remove_other_columns(&mut entries).iter().eq(["Notes", "created_at", "id"]));
        let kept: BTreeSet<_> = entries[0].settings.keys().collect();
        assert!(kept.into_iter().eq(["api_token", "url", "verifed"]));
    }

    #[test]
    fn a_refusal_names_the_place() {
        for (text, words) in [
            ("a,b\n1,2", "no header"),
            ("name,url\nx,y,z", "line 2"),
            ("name,url\n,y", "line 2 has no name"),
            ("{}\n{oops", "line 2"),
        ] {
            assert!(read(text.as_bytes()).is_err_and(|why| why.contains(words)), "{text}");
        }
    }
}
