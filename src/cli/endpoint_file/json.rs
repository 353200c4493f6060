//! Finds the entries in JSON or JSON Lines, also inside the wrappers that database tools add.

use serde::de::IgnoredAny;
use serde_json::Value;
use serde_json::value::RawValue;

use super::columns::Columns;
use super::doubts;
use super::entries::{Entries, too_many};
use crate::error::Problem;
use crate::event::json::{Object, count_members, count_values};
use crate::registry::{MAX_ENDPOINTS, MAX_ENTRY_BYTES};

/// Each takes up to 150 bytes once it is parsed, however short its text.
const MAX_VALUES: usize = 5_000_000;

/// An entry's text, with its name if that stands outside it.
type Found<'a> = (Option<String>, &'a str);
type Members<'a> = Vec<(String, &'a str)>;

pub fn read(text: &str, entries: &mut Entries<'_>) -> Result<(), Problem> {
    let text = text.replace('\u{feff}', "");
    // Found as text first, so that a file which is too large is refused before it fills the memory.
    let mut found = Vec::new();
    for value in serde_json::Deserializer::from_str(&text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| {
            let line = text.lines().nth(error.line().saturating_sub(1)).unwrap_or_default();
            let rest = line.get(error.column().saturating_sub(1)..).unwrap_or_default();
            let is_comment = ["//", "/*", "#"].iter().any(|start| rest.starts_with(start));
            let hint = if is_comment {
                "remove the comment, since JSON has none"
            } else {
                "export it again"
            };
            Problem::new(format!("line {} is not valid JSON", error.line()), hint)
        })?;
        find(value.get(), &entries.columns, &mut found)?;
        if found.len() > MAX_ENDPOINTS {
            return Err(too_many());
        }
    }
    if count_values(&text) > MAX_VALUES {
        let what = format!("it has more than {MAX_VALUES} values");
        return Err(Problem::new(what, "leave out the columns that hookhop does not need"));
    }
    for (index, (name, text)) in found.into_iter().enumerate() {
        let mut entry = entries.begin(format!("entry {}", index + 1));
        match values_of(text) {
            Ok(values) => {
                for (column, value) in values {
                    entry.add(&column, &value, |key| doubts::about_json(key, value.as_str()?));
                }
            }
            Err(problem) => entry.refuse(problem),
        }
        if let Some(name) = name {
            entry.rename(name);
        }
        entry.end();
    }
    Ok(())
}

fn values_of(text: &str) -> Result<Vec<(String, Value)>, Problem> {
    if text.len() > MAX_ENTRY_BYTES {
        return Err(Problem::new("it is larger than 256 KiB", "shorten it"));
    }
    let value_of = |(key, text): (String, &str)| Some((key, serde_json::from_str(text).ok()?));
    let values = members(text).and_then(|members| members.into_iter().map(value_of).collect());
    values
        .ok_or_else(|| Problem::new("it is not a valid object", "give each endpoint's keys as one"))
}

fn members(text: &str) -> Option<Members<'_>> {
    Some(Object::parse(text).ok()?.into_members().collect())
}

fn find<'a>(
    text: &'a str,
    columns: &Columns<'_>,
    found: &mut Vec<Found<'a>>,
) -> Result<(), Problem> {
    if count_members(text, 1) > MAX_ENDPOINTS {
        return Err(too_many());
    }
    if text.starts_with('[') {
        return find_in_list(text, columns, found);
    }
    let Some(members) = members(text) else {
        found.push((None, text));
        return Ok(());
    };
    if let Some((_, inner)) = members.iter().find(|(key, _)| key == "endpoints") {
        return find(inner, columns, found);
    }
    if members.iter().all(|(_, value)| value.starts_with('{')) {
        found.extend(members.into_iter().map(|(name, value)| (Some(name), value)));
        return Ok(());
    }
    match only_table(std::slice::from_ref(&members), columns)? {
        Some(rows) => find(rows, columns, found)?,
        None => found.push((None, text)),
    }
    Ok(())
}

fn find_in_list<'a>(
    text: &'a str,
    columns: &Columns<'_>,
    found: &mut Vec<Found<'a>>,
) -> Result<(), Problem> {
    // Its elements take no memory here.
    if serde_json::from_str::<Vec<IgnoredAny>>(text).is_ok_and(|it| it.len() > MAX_ENDPOINTS) {
        return Err(too_many());
    }
    let list: Vec<&RawValue> = serde_json::from_str(text).unwrap_or_default();
    // phpMyAdmin writes a header, a database, and each table with its `data`.
    let wrappers = list.iter().map(|it| members(it.get()).filter(|it| !is_entry(it, columns)));
    let is_small = count_members(text, 2) <= MAX_ENDPOINTS;
    let wrappers = if is_small { wrappers.collect::<Option<Vec<_>>>() } else { None };
    match only_table(&wrappers.unwrap_or_default(), columns)? {
        Some(rows) => find(rows, columns, found)?,
        None => found.extend(list.into_iter().map(|element| (None, element.get()))),
    }
    Ok(())
}

fn is_entry(members: &Members<'_>, columns: &Columns<'_>) -> bool {
    has_key(members, columns, "protocol")
}

fn has_key(members: &Members<'_>, columns: &Columns<'_>, key: &'static str) -> bool {
    members.iter().any(|(column, _)| columns.keys_for(column).contains(&key))
}

/// The list of entries that these objects wrap.
fn only_table<'a>(
    wrappers: &[Members<'a>],
    columns: &Columns<'_>,
) -> Result<Option<&'a str>, Problem> {
    let has_entries = |value: &&str| {
        let elements = value.strip_prefix('[').unwrap_or_default();
        let first = serde_json::Deserializer::from_str(elements).into_iter::<&RawValue>().next();
        let first = first.and_then(|it| members(it.ok()?.get())).unwrap_or_default();
        ["protocol", "server_id", "url"].into_iter().any(|key| has_key(&first, columns, key))
    };
    let mut tables = wrappers.iter().flat_map(|wrapper| {
        let lists = wrapper.iter().map(|(_, value)| *value).filter(has_entries);
        lists.filter(|_| !is_entry(wrapper, columns))
    });
    match (tables.next(), tables.next()) {
        (_, Some(_)) => {
            Err(Problem::new("it has more than one list of endpoints", "export one table"))
        }
        (table, None) => Ok(table),
    }
}
