//! Adds the registry's endpoints to a config, and reads the record of changes.

use rusqlite::{Connection, OptionalExtension, Row};
use serde::Serialize;

use super::error::Result;
use super::file::{Registry, Revision, newest};
use crate::config::{Config, RegistrySettings, endpoint_from_json};
use crate::endpoint::{DefinedIn, Endpoint};
use crate::time::UnixMillis;

const MAX_CHANGES_SHOWN: u32 = 10;

#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct Change {
    pub at: String,
    /// `created`, `updated` or `removed`.
    pub action: String,
    pub keys: Vec<String>,
    /// `api`, `command` or `owner`.
    pub by: String,
}

pub struct OwnersEdit {
    pub name: String,
    pub change: Change,
    revision: i64,
}

impl OwnersEdit {
    /// The same each time, so that an event that is made twice is sent once.
    pub fn event_id(&self) -> String {
        format!("edit-{}-{}", self.revision, self.change.at)
    }
}

pub(super) struct KeyChange {
    pub at: UnixMillis,
    pub author: String,
}

/// Among the endpoint's last 100 changes.
pub(super) fn last_change_of(
    sql: &Connection,
    name: &str,
    keys: &[&str],
) -> Result<Option<KeyChange>> {
    let mut select = sql.prepare_cached(
        "SELECT at, author, keys FROM changes WHERE name = ? ORDER BY revision DESC LIMIT 100",
    )?;
    for change in select.query_map([name], |row| <(i64, String, String)>::try_from(row))? {
        let (at, author, changed) = change?;
        if changed.split(' ').any(|key| keys.contains(&key)) {
            return Ok(Some(KeyChange { at: UnixMillis(at), author }));
        }
    }
    Ok(None)
}

fn change(row: &Row<'_>) -> rusqlite::Result<Change> {
    let keys = row.get::<_, String>("keys")?.split_whitespace().map(String::from).collect();
    Ok(Change {
        at: UnixMillis(row.get("at")?).to_string(),
        action: row.get("action")?,
        keys,
        by: row.get("author")?,
    })
}

impl Registry {
    pub fn revision(&self) -> Result<Revision> {
        newest(&self.sql)
    }

    pub fn add_all_to(&self, config: &mut Config) -> Result<Revision> {
        let tx = self.sql.unchecked_transaction()?;
        let mut all = tx.prepare("SELECT name, created_at, settings FROM endpoints")?;
        let mut rows = all.query([])?;
        while let Some(row) = rows.next()? {
            let (name, created_at, stored): (String, _, _) = row.try_into()?;
            if config.endpoints.get(&name).is_some() {
                config.warnings.push(format!(
                    "endpoints.{name} is in a config file and in the registry; the file's is used"
                ));
            } else {
                self.add_to(config, &name, created_at, stored)?;
            }
        }
        newest(&tx)
    }

    /// Takes in what has changed after `revision`.
    pub fn update(&self, config: &mut Config, revision: &mut Revision) -> Result<()> {
        let tx = self.sql.unchecked_transaction()?;
        self.codec.is_in_use(&tx)?;
        let mut changed =
            tx.prepare_cached("SELECT name FROM changes NOT INDEXED WHERE revision > ?")?;
        let mut names: Vec<String> =
            changed.query_map([revision.0], |row| row.get(0))?.collect::<rusqlite::Result<_>>()?;
        names.sort_unstable();
        names.dedup();
        names
            .retain(|name| config.endpoints.get(name).is_none_or(|it| it.source == DefinedIn::Api));
        for name in &names {
            let mut select =
                tx.prepare_cached("SELECT created_at, settings FROM endpoints WHERE name = ?")?;
            match select.query_row([name], |row| row.try_into()).optional()? {
                Some((created_at, stored)) => self.add_to(config, name, created_at, stored)?,
                None => config.endpoints.remove(name),
            }
        }
        *revision = newest(&tx)?;
        Ok(())
    }

    fn add_to(
        &self,
        config: &mut Config,
        name: &str,
        created_at: i64,
        stored: Vec<u8>,
    ) -> Result<()> {
        match endpoint_from_json(name, &self.codec.decode(name, stored)?.settings, &config.defaults)
        {
            Ok(endpoint) => config
                .add_endpoint(Endpoint { created_at: Some(UnixMillis(created_at)), ..endpoint }),
            Err(problem) => config
                .warnings
                .push(format!("the registry has an endpoint that cannot be used: {problem}")),
        }
        Ok(())
    }

    /// The newest first.
    pub fn changes_to(&self, name: &str) -> Result<Vec<Change>> {
        let mut select = self.sql.prepare_cached(
            "SELECT at, action, keys, author FROM changes WHERE name = ? ORDER BY revision DESC LIMIT ?",
        )?;
        Ok(select.query_map((name, MAX_CHANGES_SHOWN), change)?.collect::<rusqlite::Result<_>>()?)
    }

    /// The oldest that the site has not been told of.
    pub fn next_owners_edit(&self) -> Result<Option<OwnersEdit>> {
        let mut select = self.sql.prepare_cached(
            "SELECT revision, name, at, action, keys, author
             FROM changes INDEXED BY changes_without_event WHERE needs_event",
        )?;
        let edit = |row: &Row<'_>| {
            Ok(OwnersEdit {
                name: row.get("name")?,
                change: change(row)?,
                revision: row.get("revision")?,
            })
        };
        Ok(select.query_row([], edit).optional()?)
    }

    pub fn note_event_sent(&self, edit: &OwnersEdit) -> Result<()> {
        self.sql
            .execute("UPDATE changes SET needs_event = 0 WHERE revision = ?", [edit.revision])?;
        Ok(())
    }
}

/// [`Registry::changes_to`], for a command.
pub fn changes_to(settings: &RegistrySettings, name: &str) -> Result<Vec<Change>> {
    Registry::open_to_read(settings)?.map_or(Ok(Vec::new()), |registry| registry.changes_to(name))
}
