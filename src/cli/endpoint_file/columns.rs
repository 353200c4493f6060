//! Says which of an endpoint's keys each column stands for, and what to do with the other columns.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::endpoint::keys;
use crate::error::{Problem, nearest};
use crate::event::json::letters;
use crate::text::first;

/// Keys whose names a site's own table is likely to use for something else.
const COMMON: [&str; 3] = ["address", "player", "format"];
const SECRET_WORDS: [&str; 4] = ["secret", "token", "password", "key"];

#[derive(Default)]
pub struct ColumnOptions {
    pub map: Vec<Mapping>,
    pub ignore: Vec<String>,
}

#[derive(Clone)]
pub struct Mapping {
    key: &'static str,
    column: String,
}

pub fn parse_mapping(text: &str) -> Result<Mapping, String> {
    let (key, column) = text.split_once('=').ok_or("write KEY=COLUMN, such as url=callback_url")?;
    let unknown = || match (known_key(column), nearest(key, known_keys())) {
        (Some(meant), _) => format!("the key comes first: {meant}={key}"),
        (None, Some(meant)) => format!("`{key}` is not an endpoint's key; did you mean `{meant}`?"),
        (None, None) => format!("`{key}` is not an endpoint's key"),
    };
    Ok(Mapping { key: known_key(key).ok_or_else(unknown)?, column: column.into() })
}

pub struct Columns<'a> {
    options: &'a ColumnOptions,
    seen: BTreeMap<String, Column>,
}

struct Column {
    keys: Vec<&'static str>,
    has_values: bool,
    /// False while it has a [`COMMON`] name, and no value that shows that it is that key.
    is_certain: bool,
}

#[derive(Default)]
pub struct Unused {
    pub warnings: Vec<String>,
    /// Those of [`COMMON`] that have turned out to be the site's own.
    pub keys: Vec<&'static str>,
}

impl<'a> Columns<'a> {
    pub fn new(options: &'a ColumnOptions) -> Self {
        Self { options, seen: BTreeMap::new() }
    }

    pub fn keys_for(&self, column: &str) -> Vec<&'static str> {
        match self.seen.get(column) {
            Some(seen) => seen.keys.clone(),
            None => self.describe(column).keys,
        }
    }

    fn describe(&self, column: &str) -> Column {
        let map = &self.options.map;
        let mapped = map.iter().filter(|it| is_same(&it.column, column));
        let mut keys: Vec<_> = mapped.map(|it| it.key).collect();
        let mut is_certain = true;
        if keys.is_empty() && !self.is_ignored(column) {
            keys.extend(known_key(column).filter(|key| map.iter().all(|it| it.key != *key)));
            is_certain = !keys.iter().any(|key| COMMON.contains(key));
        }
        Column { keys, has_values: false, is_certain }
    }

    fn is_ignored(&self, column: &str) -> bool {
        self.options.ignore.iter().any(|ignored| is_same(ignored, column))
    }

    pub fn add_header(&mut self, columns: &[&str]) -> Result<(), Problem> {
        let mut all = Vec::new();
        for key in columns.iter().flat_map(|column| self.add(column, &Value::Null)) {
            if all.contains(&key) {
                return Err(given_twice(key));
            }
            all.push(key);
        }
        Ok(())
    }

    /// Returns the keys that this value is for.
    pub fn add(&mut self, column: &str, value: &Value) -> Vec<&'static str> {
        if !self.seen.contains_key(column) {
            self.seen.insert(column.to_owned(), self.describe(column));
        }
        let Some(seen) = self.seen.get_mut(column) else { return Vec::new() };
        let text = value.as_str().map(str::trim);
        seen.has_values |= !value.is_null() && !text.is_some_and(super::values::is_null);
        if !seen.is_certain {
            let text = text.unwrap_or_default().to_lowercase();
            seen.is_certain = match seen.keys[..] {
                ["format"] => text == "form" || text == "json",
                _ => text.contains('{'),
            };
        }
        seen.keys.clone()
    }

    /// Refuses a column that may be a misspelt key, a secret, or `verified`.
    pub fn unused(&self) -> Result<Unused, Problem> {
        let is_there = |it: &&Mapping| self.seen.keys().any(|column| is_same(column, &it.column));
        if let Some(Mapping { key, column }) = self.options.map.iter().find(|it| !is_there(it)) {
            let what = format!("it has no column `{column}` to read `{key}` from");
            return Err(Problem::new(what, "check --map against the file's header"));
        }
        let given = self.seen.values().flat_map(|column| &column.keys).copied().collect();
        let mut unused = Unused::default();
        let mut suspects = Vec::new();
        for (name, column) in &self.seen {
            // A column of NULLs there says that nobody is verified.
            let matters =
                column.has_values || (column.keys.is_empty() && may_be_verified(name, &given));
            if !matters || (column.keys.is_empty() && self.is_ignored(name)) {
                continue;
            }
            if !column.is_certain {
                unused.keys.extend(&column.keys);
                unused.warnings.extend(column.keys.iter().map(|key| not_used(key, &given)));
            } else if column.keys.is_empty() {
                let name = first(name, 100);
                match key_like(name, &given) {
                    Some(key) => suspects.push((name, key)),
                    None => unused.warnings.push(not_used(name, &given)),
                }
            }
        }
        let Some((name, key)) = suspects.first() else { return Ok(unused) };
        let names: Vec<_> = suspects.iter().take(20).map(|(name, _)| format!("`{name}`")).collect();
        Err(Problem::new(
            format!(
                "it has columns that are no keys, but may be meant as such: {}",
                names.join(", ")
            ),
            format!(
                "read each as in `--map {key}={name}`, or leave it out as in `--ignore {name}`"
            ),
        ))
    }
}

fn not_used(column: &str, given: &BTreeSet<&str>) -> String {
    if column.to_lowercase().contains("url") && !given.contains("url") {
        return format!(
            "the column `{column}` is not used, so no entry has `url`; hint: `--map url={column}` reads it"
        );
    }
    format!("the column `{column}` is not used")
}

fn may_be_verified(column: &str, given: &BTreeSet<&str>) -> bool {
    let lower = column.to_lowercase();
    ["verif", "approved"].iter().any(|word| lower.contains(word))
        && !given.contains(keys::VERIFIED.name)
}

fn key_like(column: &str, given: &BTreeSet<&str>) -> Option<&'static str> {
    // Its key is mapped to another column.
    if known_key(column).is_some() {
        return None;
    }
    let lower = column.to_lowercase();
    let is_near = |key: &&str| {
        // Many words are one letter away from a short key, as `game` is from `name`.
        (key.len() > 5 || lower.starts_with(&key[..1]))
            && strsim::damerau_levenshtein(&lower, key) <= 1 + key.len() / 8
            && !COMMON.contains(key)
            && !given.contains(*key)
    };
    let is_secret = SECRET_WORDS.iter().any(|word| lower.contains(word));
    let of_word =
        [(is_secret, keys::SECRET.name), (may_be_verified(column, given), keys::VERIFIED.name)];
    known_keys().find(is_near).or(of_word.into_iter().find_map(|(fits, key)| fits.then_some(key)))
}

pub fn given_twice(key: &str) -> Problem {
    Problem::new(format!("it has two columns for {key}"), "remove or rename one")
}

fn known_keys() -> impl Iterator<Item = &'static str> {
    keys::of_api().map(|key| key.name).chain(["name"])
}

fn known_key(written: &str) -> Option<&'static str> {
    known_keys().find(|key| is_same(key, written))
}

/// `Server ID` and `serverId` are `server_id`.
fn is_same(one: &str, other: &str) -> bool {
    let [one, other] = [one, other]
        .map(|name| name.trim().trim_start_matches(['#', '\u{feff}']).replace('\u{a0}', " "));
    letters(&one).eq(letters(&other))
}
