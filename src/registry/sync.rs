//! Saves a whole set of endpoints in one transaction, for a site's sync and for an import.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::edit::{Editor, MAX_ENDPOINTS, Saved, too_many};
use super::error::Result;
use super::load::last_change_of;
use super::merge::{self, Document};
use crate::action::Author;
use crate::error::{BadEntry, Refusal, RefusalKind};

/// A sync looks for no more than these before it fails.
pub const MAX_BAD_ENTRIES: usize = 50;
const MAX_NAME_BYTES: usize = 256;
const MAX_SYNC_WARNINGS: usize = 100;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SyncOptions {
    pub prune: bool,
    pub force: bool,
    pub dry_run: bool,
}

#[derive(Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Synced {
    pub created: Vec<String>,
    pub updated: Vec<String>,
    pub removed: Vec<String>,
    pub unchanged: usize,
    /// Those that were generated, by endpoint. A dry run has none.
    pub secrets: BTreeMap<String, String>,
    /// The first 100 about values that will not work as meant, or that replace an owner's. Absent if there are none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Editor<'_> {
    pub fn sync(
        &mut self,
        entries: impl Iterator<Item = (String, Result<Document>)>,
        options: SyncOptions,
    ) -> Result<Synced> {
        self.keeps_changes = !options.dry_run;
        let before: Vec<String> = self
            .tx
            .prepare("SELECT name FROM endpoints")?
            .query_map([], |row| row.get(0))?
            .collect::<rusqlite::Result<_>>()?;
        let mut synced = Synced::default();
        let mut seen = HashSet::new();
        let mut refused: Option<Refusal> = None;
        for (index, (name, settings)) in entries.enumerate() {
            let saved = settings.and_then(|it| self.sync_one(&name, it, &mut seen, &mut synced));
            let saved = match saved {
                Ok(saved) => saved,
                Err(refusal) if refusal.kind == RefusalKind::Unavailable => return Err(refusal),
                Err(refusal) => {
                    let problem = (*refusal.problem).clone();
                    let endpoint = Some(name).filter(|name| name.len() <= MAX_NAME_BYTES);
                    let first = refused.get_or_insert(Refusal { endpoint, ..refusal });
                    first.bad_entries.push(BadEntry { index, problem });
                    if first.bad_entries.len() == MAX_BAD_ENTRIES {
                        break;
                    }
                    continue;
                }
            };
            synced.secrets.extend(
                saved.secret.filter(|_| !options.dry_run).map(|secret| (name.clone(), secret)),
            );
            match (saved.created, !saved.changed.is_empty()) {
                (true, _) => synced.created.push(name),
                (false, true) => synced.updated.push(name),
                (false, false) => synced.unchanged += 1,
            }
            if seen.len() > MAX_ENDPOINTS {
                return Err(too_many());
            }
        }
        if let Some(refusal) = refused {
            return Err(refusal);
        }
        let had = before.len();
        synced.removed =
            before.into_iter().filter(|name| options.prune && !seen.contains(name)).collect();
        if had + synced.created.len() - synced.removed.len() > MAX_ENDPOINTS {
            return Err(too_many());
        }
        if synced.removed.len() * 2 > had && !options.force {
            let what = format!("this would remove {} of {had} endpoints", synced.removed.len());
            return Err(Refusal::conflict(
                what,
                "check that the export is whole; if it is, add ?force=true or --force",
            ));
        }
        synced.removed.iter().try_for_each(|name| self.delete(name))?;
        Ok(synced)
    }

    fn sync_one(
        &self,
        name: &str,
        settings: Document,
        seen: &mut HashSet<String>,
        synced: &mut Synced,
    ) -> Result<Saved> {
        if name.len() > MAX_NAME_BYTES {
            let what = format!("{:?}... is far too long", crate::text::first(name, 40));
            return Err(Refusal::invalid("name", &what, "shorten it"));
        }
        if !seen.insert(name.into()) {
            return Err(Refusal::invalid("name", &format!("{name:?} is given twice"), "keep one"));
        }
        let old = self.stored(name)?;
        let new = merge::replace(old.as_ref(), settings)?;
        let wants_warnings = synced.warnings.len() < MAX_SYNC_WARNINGS;
        let undone = match old.as_ref().filter(|old| wants_warnings && **old != new) {
            Some(old) => self.warning_of_undone_edit(name, old, &new)?,
            None => None,
        };
        let mut saved = self.write(name, old.as_ref(), new)?;
        // One that has not changed was not parsed again, and the config has it.
        let endpoint = saved.endpoint.take().or_else(|| self.config.endpoints.get(name).cloned());
        if let Some(endpoint) = endpoint.filter(|_| wants_warnings) {
            let warning = endpoint.warning_of_value().or_else(|| self.config.lack_of(&endpoint));
            synced.warnings.extend(warning.into_iter().chain(undone));
            synced.warnings.truncate(MAX_SYNC_WARNINGS);
        }
        Ok(saved)
    }

    fn warning_of_undone_edit(
        &self,
        name: &str,
        old: &Document,
        new: &Document,
    ) -> Result<Option<String>> {
        for key in merge::changed_keys(old, new) {
            let last = last_change_of(&self.tx, name, &[key])?;
            if last.is_some_and(|change| change.author == Author::Owner.kind()) {
                return Ok(Some(format!(
                    "endpoints.{name}: this replaces the {key} that its owner has set"
                )));
            }
        }
        Ok(None)
    }
}
