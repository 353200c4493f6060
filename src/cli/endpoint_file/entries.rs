//! Collects a file's values into entries, with what is wrong or doubtful about them.

use std::collections::BTreeMap;

use serde_json::Value;

use super::columns::{ColumnOptions, Columns, given_twice};
use super::doubts::{self, Doubt};
use super::values::typed;
use crate::endpoint::keys;
use crate::error::Problem;
use crate::protocol::{self, Wire};
use crate::registry::{Document, MAX_ENDPOINTS};

const MAX_PLACES_SHOWN: usize = 5;

pub struct EndpointFile {
    pub entries: Vec<Entry>,
    pub warnings: Vec<String>,
}

pub struct Entry {
    /// Such as "line 3".
    pub place: String,
    /// Empty if a bad entry does not show it.
    pub name: String,
    pub settings: Result<Document, Problem>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Unicode,
    Guessed,
}

pub struct Entries<'a> {
    pub columns: Columns<'a>,
    encoding: Encoding,
    entries: Vec<Entry>,
    /// The indexes of the entries, by what is doubtful about them.
    doubts: BTreeMap<(String, Doubt), Vec<usize>>,
}

pub struct OpenEntry<'e, 'a> {
    all: &'e mut Entries<'a>,
    place: String,
    settings: Document,
    problem: Option<Problem>,
    /// The keys whose values were refused.
    damaged: Vec<&'static str>,
}

impl<'a> Entries<'a> {
    pub fn new(options: &'a ColumnOptions, encoding: Encoding) -> Self {
        let columns = Columns::new(options);
        Self { columns, encoding, entries: Vec::new(), doubts: BTreeMap::new() }
    }

    pub fn begin(&mut self, place: String) -> OpenEntry<'_, 'a> {
        OpenEntry {
            all: self,
            place,
            settings: Document::new(),
            problem: None,
            damaged: Vec::new(),
        }
    }

    pub fn finish(mut self) -> Result<EndpointFile, Problem> {
        let unused = self.columns.unused()?;
        for key in unused.keys {
            self.doubts.retain(|(subject, _), _| *subject != format!("`{key}`"));
            for settings in self.entries.iter_mut().flat_map(|entry| &mut entry.settings) {
                settings.remove(key);
            }
        }
        let mut warnings = unused.warnings;
        for ((subject, doubt), indexes) in &self.doubts {
            let shown =
                indexes.iter().take(MAX_PLACES_SHOWN).filter_map(|it| self.entries.get(*it));
            let mut places = shown.map(|it| it.place.as_str()).collect::<Vec<_>>().join(", ");
            if indexes.len() > MAX_PLACES_SHOWN {
                places += &format!(" and {} more", indexes.len() - MAX_PLACES_SHOWN);
            }
            warnings.push(format!("{places}: {}", doubt.problem(subject)));
        }
        Ok(EndpointFile { entries: self.entries, warnings })
    }
}

impl OpenEntry<'_, '_> {
    /// `of_format` says what this kind of file makes doubtful about the value, for a key.
    pub fn add(&mut self, column: &str, value: &Value, of_format: impl Fn(&str) -> Option<Doubt>) {
        for key in self.all.columns.add(column, value) {
            let typed = match value.as_str().map_or(Ok(value.clone()), |text| typed(key, text)) {
                Ok(typed) => typed,
                Err(problem) => return self.refuse(problem),
            };
            if let Some(text) = value.as_str().filter(|_| !typed.is_null()) {
                let is_guess = self.all.encoding == Encoding::Guessed && !text.is_ascii();
                let of_encoding = is_guess.then_some(Doubt::CodePage);
                let found = [doubts::about_text(key, text.trim()), of_format(key), of_encoding];
                for doubt in found.into_iter().flatten() {
                    let subject = format!("`{key}`");
                    if doubt.refuses(key) {
                        self.refuse(doubt.problem(&subject));
                        self.damaged.push(key);
                    } else {
                        self.doubt(&subject, doubt);
                    }
                }
            }
            if key == keys::VERIFIED.name && typed.is_null() {
                self.doubt("`verified`", Doubt::NotVerified);
            }
            if self.settings.insert(key.into(), typed.clone()).is_some_and(|old| old != typed) {
                self.refuse(given_twice(key));
            }
        }
    }

    pub fn rename(&mut self, name: String) {
        let own = self.settings.insert("name".into(), name.as_str().into());
        if own.as_ref().and_then(as_name).is_some_and(|own| own != name) {
            self.doubt("`name`", Doubt::OtherName);
        }
    }

    pub fn doubt(&mut self, subject: &str, doubt: Doubt) {
        let index = self.all.entries.len();
        self.all.doubts.entry((subject.into(), doubt)).or_default().push(index);
    }

    pub fn refuse(&mut self, problem: Problem) {
        self.problem.get_or_insert(problem);
    }

    pub fn end(mut self) {
        let text = |key| self.settings.get(key).and_then(Value::as_str);
        let protocol = text("protocol").and_then(|name| protocol::named(&name.to_lowercase()));
        if protocol.is_some_and(|it| !matches!(it.wire, Wire::None)) && text("url").is_none() {
            self.doubt("`url`", Doubt::Missing);
        }
        let name = self.settings.remove("name");
        let has_own_name = name.as_ref().and_then(as_name).is_some();
        let is_name_damaged =
            self.damaged.contains(if has_own_name { &"name" } else { &"server_id" });
        let name = name.iter().chain(self.settings.get("server_id")).find_map(as_name);
        if name.is_none() {
            let hint = "give one, or say which column has it, as in `--map server_id=id`";
            self.refuse(Problem::new("it has no name and no server_id", hint));
        }
        let settings = self.problem.map_or(Ok(self.settings), Err);
        self.all.entries.push(Entry {
            place: self.place,
            name: name.filter(|_| !is_name_damaged).unwrap_or_default(),
            settings,
        });
    }
}

fn as_name(value: &Value) -> Option<String> {
    match value {
        Value::String(name) => Some(name.clone()),
        Value::Number(number) if !number.is_f64() => Some(number.to_string()),
        _ => None,
    }
}

pub fn too_many() -> Problem {
    let what = format!("it has more than {MAX_ENDPOINTS} entries");
    Problem::new(what, "that is the most that the registry takes")
}
