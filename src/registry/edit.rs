//! Changes endpoints. Each change is one transaction, which is on disk when it returns.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::{OptionalExtension, Transaction, TransactionBehavior};

use super::error::Result;
use super::file::{Codec, Registry};
use super::links;
use super::load::last_change_of;
use super::merge::{self, Document, SaveMode};
use super::stored::Stored;
use crate::action::Author;
use crate::config::{Config, EndpointDefaults, endpoint_from_json};
use crate::endpoint::{DefinedIn, Endpoint};
use crate::error::{Problem, Refusal, RefusalKind};
use crate::protocol::key::Mistake;
use crate::time::UnixMillis;

pub const MAX_ENDPOINTS: usize = 500_000;
const MAX_SETTINGS_BYTES: usize = 64 << 10;
/// For the text of one endpoint in a request or a file, which may have spaces and escapes.
pub const MAX_ENTRY_BYTES: usize = 256 << 10;
const MAX_CHANGES_KEPT: i64 = 1_000_000;
const DEFAULT_GRACE: Duration = Duration::from_secs(24 * 3600);

/// What only the transport can tell, such as that the guard would refuse an address.
pub type ExtraCheck = fn(&Config, &Endpoint) -> std::result::Result<(), Problem>;

pub struct Editor<'a> {
    pub(super) tx: Transaction<'a>,
    codec: &'a Codec,
    pub(super) config: &'a Config,
    check: ExtraCheck,
    author: Author,
    now: UnixMillis,
    pub(super) keeps_changes: bool,
}

#[derive(Default, serde::Serialize, serde::Deserialize)]
pub struct Saved {
    pub created: bool,
    /// The keys whose values are new.
    pub changed: Vec<String>,
    /// Set if it is new. It is never shown again.
    pub secret: Option<String>,
    /// About a part of the request that was not followed.
    pub warning: Option<String>,
    /// Set if anything has changed.
    #[serde(skip)]
    pub(super) endpoint: Option<Arc<Endpoint>>,
}

/// What a request makes of an endpoint.
pub(super) struct Merged {
    pub new: Stored,
    gives_secret: bool,
    warning: Option<String>,
}

pub struct Current {
    pub endpoint: Endpoint,
    pub settings: Document,
    /// Its owner has given or rotated the secret, and so knows it.
    pub secret_is_owners: bool,
}

impl Current {
    /// What a `PATCH` with these changes would make of it.
    pub fn patched(&self, changes: Document) -> Result<Endpoint> {
        let settings = merge::patch(&self.settings, changes)?;
        endpoint_from_json(&self.endpoint.name, &settings, &EndpointDefaults::default())
            .map_err(invalid)
    }
}

impl Registry {
    /// All or nothing. `config` says which names the files define.
    pub fn edit<T>(
        &mut self,
        config: &Config,
        check: ExtraCheck,
        author: Author,
        work: impl FnOnce(&mut Editor<'_>) -> Result<T>,
    ) -> Result<T> {
        let tx = self.sql.transaction_with_behavior(TransactionBehavior::Immediate)?;
        self.codec.is_in_use(&tx)?;
        let mut editor = Editor {
            tx,
            codec: &self.codec,
            config,
            check,
            author,
            now: UnixMillis::now(),
            keeps_changes: true,
        };
        let result = work(&mut editor)?;
        if editor.keeps_changes {
            editor
                .tx
                .prepare_cached(
                    "DELETE FROM changes WHERE revision <= (SELECT max(revision) FROM changes) - ?",
                )?
                .execute([MAX_CHANGES_KEPT])?;
            editor.tx.commit()?;
        }
        Ok(result)
    }
}

impl Editor<'_> {
    pub fn save(&self, name: &str, mode: SaveMode, request: Document) -> Result<Saved> {
        self.refuse_if_in_file(name)?;
        let old =
            if mode == SaveMode::Patch { Some(self.existing(name)?) } else { self.stored(name)? };
        if old.is_none() && self.config.endpoints.count() >= MAX_ENDPOINTS {
            return Err(too_many());
        }
        self.write(name, old.as_ref(), self.merge(name, old.as_ref(), mode, request)?)
    }

    pub(super) fn merge(
        &self,
        name: &str,
        old: Option<&Stored>,
        mode: SaveMode,
        mut request: Document,
    ) -> Result<Merged> {
        let old_settings = old.map(|old| &old.settings);
        let mut warning = None;
        let is_stale = |secret: &_| old.is_some_and(|old| old.is_stale(secret, mode));
        if request.get("secret").is_some_and(is_stale) {
            request.remove("secret");
            warning = Some(format!(
                "endpoints.{name}: the given secret was rotated away, so the present one stays; update your copy, or set it by a rotation"
            ));
        }
        let gives_secret = merge::gives(&request, "secret");
        let mut settings = match old_settings {
            Some(old) if !mode.replaces() => merge::patch(old, request)?,
            _ => {
                merge::keep_verified(old_settings, &mut request);
                merge::replace(old_settings, request)?
            }
        };
        merge::add_defaults(old_settings, &mut settings, mode, &self.config.defaults);
        let new = old.unwrap_or(&Stored::default()).with(settings, mode);
        Ok(Merged { new, gives_secret, warning })
    }

    /// The endpoint as a `PATCH` would leave it. Nothing is saved.
    pub fn preview(&mut self, name: &str, changes: Document) -> Result<Endpoint> {
        self.keeps_changes = false;
        if self.save(name, SaveMode::Patch, changes)?.secret.is_some() {
            let hint = "give the one that you will save";
            return Err(Refusal::invalid("secret", "is needed to try these settings", hint));
        }
        Ok(self.current(name)?.endpoint)
    }

    /// The stored endpoint, for a change that depends on it.
    pub fn current(&self, name: &str) -> Result<Current> {
        let settings = self.existing(name)?.settings;
        let select = "SELECT created_at FROM endpoints WHERE name = ?";
        let created_at = UnixMillis(self.tx.query_row(select, [name], |row| row.get(0))?);
        let endpoint = self.parse(name, &settings)?;
        let secret_is_owners = last_change_of(&self.tx, name, &["secret"])?
            .is_some_and(|change| change.author == Author::Owner.kind() && change.at >= created_at);
        let endpoint = Endpoint { created_at: Some(created_at), ..endpoint };
        Ok(Current { endpoint, settings, secret_is_owners })
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        self.existing(name)?;
        self.delete(name)
    }

    /// Returns the new secret. Where the contract can, the old one signs too for `grace`.
    pub fn rotate(
        &self,
        name: &str,
        secret: Option<String>,
        grace: Option<Duration>,
    ) -> Result<String> {
        let old = self.existing(name)?.settings;
        let protocol = self.parse(name, &old)?.protocol;
        if secret.as_deref() == Some(crate::secret::MASK) {
            return Err(Refusal::invalid("secret", "is the mask", "give a real one, or none"));
        }
        let secret =
            secret.filter(|it| !it.trim().is_empty()).or_else(|| protocol.secret.generate());
        let secret = secret.ok_or_else(|| {
            Refusal::invalid(
                "secret",
                &format!("is not used by {}", protocol.name),
                "change its url or its key instead",
            )
        })?;
        let mut changes = Document::from_iter([("secret".into(), secret.as_str().into())]);
        if !protocol.keys.iter().any(|key| key.name == "previous_secret") {
            if grace.is_some_and(|grace| !grace.is_zero()) {
                return Err(Refusal::invalid(
                    "grace",
                    &format!("does nothing for {}, which carries one signature", protocol.name),
                    "leave it out",
                ));
            }
        } else if let Some(previous) =
            old.get("secret").filter(|it| **it != secret && grace != Some(Duration::ZERO))
        {
            changes.insert("previous_secret".into(), previous.clone());
            changes.insert(
                "previous_secret_until".into(),
                (self.now + grace.unwrap_or(DEFAULT_GRACE)).to_string().into(),
            );
        }
        self.save(name, SaveMode::Patch, changes).map(|_| secret)
    }

    pub(super) fn write(&self, name: &str, old: Option<&Stored>, merged: Merged) -> Result<Saved> {
        let Merged { mut new, gives_secret, warning } = merged;
        let old = old.map(|old| &old.settings);
        let secret = merge::add_missing_secret(&mut new.settings);
        if old == Some(&new.settings) {
            return Ok(Saved { warning, ..Saved::default() });
        }
        self.refuse_if_in_file(name)?;
        if serde_json::to_vec(&new.settings).unwrap_or_default().len() > MAX_SETTINGS_BYTES {
            return Err(invalid(Problem::new(
                format!("the settings of {name:?} are larger than 64 KiB"),
                "shorten them",
            )));
        }
        let endpoint = self.parse(name, &new.settings)?;
        (self.check)(self.config, &endpoint).map_err(invalid)?;
        let before = old.and_then(|old| self.parse(name, old).ok());
        refuse_new_mistakes(&endpoint, before.as_ref())?;
        if let Some(before) = &before {
            self.guard_secret(before, &endpoint, gives_secret)?;
        }
        // With another server it is another endpoint, and the old one's links end.
        let is_handed_over = before.is_some_and(|old| old.server_id != endpoint.server_id);
        let json = serde_json::to_vec(&new).unwrap_or_default();
        let save = "INSERT INTO endpoints (name, created_at, settings) VALUES (?1, ?2, ?3)
            ON CONFLICT DO UPDATE SET settings = ?3, created_at = iif(?4, ?2, created_at)";
        let values = (name, self.now.0, self.codec.encode(name, json), is_handed_over);
        self.tx.prepare_cached(save)?.execute(values)?;
        let action = if old.is_some() { "updated" } else { "created" };
        let nothing = Document::new();
        let changed = merge::changed_keys(old.unwrap_or(&nothing), &new.settings);
        self.record(name, action, &changed)?;
        Ok(Saved {
            created: old.is_none(),
            changed: changed.into_iter().map(Into::into).collect(),
            secret,
            warning,
            endpoint: Some(endpoint.into()),
        })
    }

    /// Keeps a secret from whoever should no longer have it: a former server's owner, or the holder of an old link.
    fn guard_secret(&self, before: &Endpoint, after: &Endpoint, is_given: bool) -> Result<()> {
        let Some((old, new)) = before.secret().zip(after.secret()) else { return Ok(()) };
        let servers = before.server_id.as_ref().zip(after.server_id.as_ref());
        if !is_given && servers.is_some_and(|(old, new)| old != new) {
            let what = "is needed for another server_id, since the former server's owner knows the present one";
            return Err(Refusal::invalid("secret", what, "give a new one, or *** to keep it"));
        }
        if old != new && self.author != Author::Owner {
            links::end_those_that_edit(&self.tx, &after.name)?;
        }
        Ok(())
    }

    fn parse(&self, name: &str, settings: &Document) -> Result<Endpoint> {
        endpoint_from_json(name, settings, &self.config.defaults).map_err(invalid)
    }

    pub(super) fn delete(&self, name: &str) -> Result<()> {
        self.tx.prepare_cached("DELETE FROM endpoints WHERE name = ?")?.execute([name])?;
        self.tx.prepare_cached("DELETE FROM links WHERE name = ?")?.execute([name])?;
        self.record(name, "removed", &[])
    }

    fn record(&self, name: &str, action: &str, keys: &[&str]) -> Result<()> {
        let insert = "INSERT INTO changes (at, name, action, keys, author, needs_event)
            VALUES (?1, ?2, ?3, ?4, ?5, ?5 = 'owner')";
        let values = (self.now.0, name, action, keys.join(" "), self.author.kind());
        self.tx.prepare_cached(insert)?.execute(values)?;
        Ok(())
    }

    pub(super) fn stored(&self, name: &str) -> Result<Option<Stored>> {
        let stored = self
            .tx
            .prepare_cached("SELECT settings FROM endpoints WHERE name = ?")?
            .query_row([name], |row| row.get(0))
            .optional()?;
        stored.map(|stored| self.codec.decode(name, stored)).transpose()
    }

    fn existing(&self, name: &str) -> Result<Stored> {
        self.refuse_if_in_file(name)?;
        let missing = || {
            Problem::new(
                format!("there is no endpoint named {name:?}"),
                "`hookhop endpoint list` lists them",
            )
        };
        self.stored(name)?.ok_or_else(|| Refusal::not_found(missing()))
    }

    fn refuse_if_in_file(&self, name: &str) -> Result<()> {
        if self.config.endpoints.get(name).is_some_and(|it| it.source == DefinedIn::File) {
            return Err(Refusal::conflict(
                format!("endpoints.{name} is defined in a config file"),
                "change it there and reload, or remove it there first",
            ));
        }
        Ok(())
    }
}

fn refuse_new_mistakes(endpoint: &Endpoint, before: Option<&Endpoint>) -> Result<()> {
    let stored = before.map(Endpoint::mistakes).unwrap_or_default();
    let is_stored = |new: &Mistake<'_>| {
        stored.iter().any(|old| old.key.name == new.key.name && old.text == new.text)
    };
    match endpoint.mistakes().into_iter().find(|mistake| !is_stored(mistake)) {
        Some(Mistake { key, bad, .. }) => {
            let what = format!("`endpoints.{}.{}` {}", endpoint.name, key.name, bad.what);
            Err(invalid(Problem { field: Some(key.name.into()), ..Problem::new(what, bad.hint) }))
        }
        None => Ok(()),
    }
}

/// The validation reports config errors, but here the request is at fault.
fn invalid(problem: Problem) -> Refusal {
    Refusal::new(
        RefusalKind::Invalid,
        Problem { kind: crate::error::ProblemKind::Failure, ..problem },
    )
}

pub fn too_many() -> Refusal {
    Refusal::conflict(
        format!("there can be at most {MAX_ENDPOINTS} endpoints"),
        "remove some, or use several instances",
    )
}
