//! Saves a whole set of endpoints in one transaction, for a site's sync and for an import.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::edit::{Editor, MAX_ENDPOINTS, too_many};
use super::error::Result;
use super::load::last_change_of;
use super::merge::{self, Document, SaveMode};
use crate::action::Author;
use crate::endpoint::{DefinedIn, Endpoints};
use crate::error::{BadEntry, Problem, Refusal, RefusalKind};

/// A sync looks for no more than these before it fails.
pub const MAX_BAD_ENTRIES: usize = 50;
const MAX_NAME_BYTES: usize = 256;
const MAX_SYNC_WARNINGS: usize = 100;

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct SyncOptions {
    pub prune: bool,
    pub force: bool,
    pub dry_run: bool,
    /// Applies the good entries, and leaves each bad one's endpoint as it is.
    pub skip_invalid: bool,
    /// Also cancels what waits for the removed endpoints.
    pub cancel: bool,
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
    /// Only with `skip_invalid`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub invalid: Option<Vec<InvalidEntry>>,
    /// Only with `cancel`: how many deliveries that has ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cancelled: Option<usize>,
}

#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct InvalidEntry {
    /// Its place among the entries, from 0.
    pub index: usize,
    pub endpoint: String,
    pub error: String,
    pub hint: String,
    pub field: Option<String>,
}

/// A set of endpoints, each with its name. That is empty if a bad entry does not show it.
pub trait EndpointSource: Send + 'static {
    fn entries(&self) -> Result<impl Iterator<Item = (String, Result<Document>)>>;
}

/// What a sync has found so far.
struct Progress {
    synced: Synced,
    seen: HashSet<String>,
    /// The endpoints as they will be.
    endpoints: Endpoints,
}

impl Editor<'_> {
    pub fn sync(&mut self, source: &impl EndpointSource, options: SyncOptions) -> Result<Synced> {
        self.keeps_changes = !options.dry_run;
        let before: Vec<String> = self
            .tx
            .prepare("SELECT name FROM endpoints")?
            .query_map([], |row| row.get(0))?
            .collect::<rusqlite::Result<_>>()?;
        let Progress { mut synced, seen, mut endpoints } = self.save_all(source, options)?;
        let had = before.len();
        if options.prune && seen.contains("") {
            let words = "nothing was removed, since a bad entry does not show whose it is";
            synced.warnings.insert(0, words.into());
        } else if options.prune {
            synced.removed = before.into_iter().filter(|name| !seen.contains(name)).collect();
        }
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
        for name in &synced.removed {
            self.delete(name)?;
            if endpoints.get(name).is_some_and(|it| it.source == DefinedIn::Api) {
                endpoints.remove(name);
            }
        }
        synced.warnings.splice(..0, endpoints.warnings_of_shared_servers());
        synced.warnings.truncate(MAX_SYNC_WARNINGS);
        synced.secrets.retain(|_, _| !options.dry_run);
        Ok(synced)
    }

    fn save_all(&self, source: &impl EndpointSource, options: SyncOptions) -> Result<Progress> {
        let endpoints = self.config.endpoints.clone();
        let mut progress = Progress { synced: Synced::default(), seen: HashSet::new(), endpoints };
        if options.skip_invalid {
            // Nothing says which of two entries with one name is right, so both count as repeats.
            let mut names = HashSet::new();
            let all = source.entries()?.map(|(name, _)| name);
            progress.seen = all.filter(|name| !names.insert(name.clone())).collect();
        }
        let mut invalid = Vec::new();
        let mut refused: Option<Refusal> = None;
        for (index, (name, settings)) in source.entries()?.enumerate() {
            let saved = settings.and_then(|it| self.sync_one(&name, it, &mut progress));
            progress.seen.insert(name.clone());
            if progress.seen.len() > MAX_ENDPOINTS {
                return Err(too_many());
            }
            let Err(refusal) = saved else { continue };
            let problem = (*refusal.problem).clone();
            let endpoint = Some(name).filter(|name| name.len() <= MAX_NAME_BYTES);
            if refusal.kind == RefusalKind::Unavailable {
                return Err(refusal);
            } else if options.skip_invalid {
                let Problem { what: error, hint, field, .. } = problem;
                let endpoint = endpoint.unwrap_or_default();
                invalid.push(InvalidEntry { index, endpoint, error, hint, field });
                continue;
            }
            let first = refused.get_or_insert(Refusal { endpoint, ..refusal });
            first.bad_entries.push(BadEntry { index, problem });
            if first.bad_entries.len() == MAX_BAD_ENTRIES {
                break;
            }
        }
        progress.synced.invalid = options.skip_invalid.then_some(invalid);
        refused.map_or(Ok(progress), Err)
    }

    fn sync_one(&self, name: &str, settings: Document, progress: &mut Progress) -> Result<()> {
        let Progress { synced, seen, endpoints } = progress;
        if name.len() > MAX_NAME_BYTES {
            let what = format!("{:?}... is far too long", crate::text::first(name, 40));
            return Err(Refusal::invalid("name", &what, "shorten it"));
        }
        if seen.contains(name) {
            return Err(Refusal::invalid("name", &format!("{name:?} is given twice"), "keep one"));
        }
        let old = self.stored(name)?;
        let merged = self.merge(name, old.as_ref(), SaveMode::Sync, settings)?;
        let wants_warnings = synced.warnings.len() < MAX_SYNC_WARNINGS;
        let new = &merged.new.settings;
        let undone = match old.as_ref().filter(|old| wants_warnings && old.settings != *new) {
            Some(old) => self.warning_of_undone_edit(name, &old.settings, new)?,
            None => None,
        };
        let saved = self.write(name, old.as_ref(), merged)?;
        // One that has not changed was not parsed again, and is there already.
        if let Some(endpoint) = saved.endpoint {
            endpoints.insert(endpoint);
        }
        if let Some(endpoint) = endpoints.get(name).filter(|_| wants_warnings) {
            let of_value = endpoint.warning_of_value().or_else(|| self.config.lack_of(endpoint));
            synced.warnings.extend([saved.warning, of_value, undone].into_iter().flatten());
        }
        synced.secrets.extend(saved.secret.map(|secret| (name.into(), secret)));
        match (saved.created, !saved.changed.is_empty()) {
            (true, _) => synced.created.push(name.into()),
            (false, true) => synced.updated.push(name.into()),
            (false, false) => synced.unchanged += 1,
        }
        Ok(())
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
