//! The portal's links. Only a hash of each token is kept.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rusqlite::{Connection, OptionalExtension};
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};

use super::error::Result;
use super::file::{self, Registry};
use super::load::last_change_of;
use crate::config::{AdminKey, Config};
use crate::endpoint::{Endpoint, Endpoints};
use crate::named::named_enum;
use crate::secret::random_bytes;
use crate::time::UnixMillis;

/// A site may ask for a new one at each visit. Past this, those that expire first go.
const MAX_LINKS_EACH: u32 = 1000;

named_enum! {
    /// What a link allows besides looking.
    pub enum Right {
        Test,
        Replay,
        Edit,
        /// It includes `Edit`.
        Setup,
    }
}

#[derive(Clone)]
pub struct Link {
    pub endpoint: Arc<Endpoint>,
    pub rights: Vec<Right>,
    pub expires_at: UnixMillis,
}

impl Link {
    pub fn allows(&self, right: Right) -> bool {
        self.rights.contains(&right)
            || (right == Right::Edit && self.rights.contains(&Right::Setup))
    }
}

/// A connection that only looks links up, and so needs no key.
pub struct Links {
    path: PathBuf,
    sql: Option<Connection>,
    inode: Option<u64>,
}

fn identity(endpoint: &Endpoint) -> String {
    let server_id = endpoint.server_id.as_deref().unwrap_or_default();
    format!("{} {} {server_id}", endpoint.source, endpoint.created_at.map_or(0, |at| at.0))
}

/// For a link that lasts only while this key has this token. The link's own token is mixed in,
/// so that whoever reads the registry cannot test guesses at the key's.
fn identity_with_key(endpoint: &Endpoint, key: &AdminKey, token: &str) -> String {
    let proof = Sha256::digest([token, key.token.expose_secret(), &identity(endpoint)].join("\0"));
    format!("key {} {}", key.name, hex::encode(proof))
}

/// With such a link, whoever has lost the old secret could get a new one.
pub(super) fn end_those_that_edit(sql: &Connection, name: &str) -> Result<()> {
    let delete = "DELETE FROM links WHERE name = ? AND (instr(rights, ?) OR instr(rights, ?))";
    sql.prepare_cached(delete)?.execute([name, Right::Edit.into(), Right::Setup.into()])?;
    Ok(())
}

impl Registry {
    /// Returns its token.
    pub fn add_link(&self, link: &Link, key: Option<&AdminKey>) -> Result<String> {
        let token = BASE64_URL_SAFE_NO_PAD.encode(random_bytes::<24>());
        let name = &link.endpoint.name;
        let rights: Vec<_> = link.rights.iter().map(Right::to_string).collect();
        let made_for = match key {
            Some(key) => identity_with_key(&link.endpoint, key, &token),
            None => identity(&link.endpoint),
        };
        let tx = self.sql.unchecked_transaction()?;
        tx.execute("DELETE FROM links WHERE expires_at <= ?", [UnixMillis::now().0])?;
        tx.execute("DELETE FROM links WHERE token_hash IN
            (SELECT token_hash FROM links WHERE name = ? ORDER BY expires_at DESC LIMIT -1 OFFSET ?)", (name, MAX_LINKS_EACH - 1))?;
        tx.execute(
            "INSERT INTO links (token_hash, name, identity, rights, expires_at) VALUES (?, ?, ?, ?, ?)",
            (
                &Sha256::digest(&token)[..],
                name,
                made_for,
                rights.join(" "),
                link.expires_at.0,
            ),
        )?;
        tx.commit()?;
        Ok(token)
    }

    pub fn revoke_links(&self, name: &str) -> Result<usize> {
        Ok(self.sql.execute("DELETE FROM links WHERE name = ?", [name])?)
    }

    pub fn revoke_all_links(&self) -> Result<usize> {
        Ok(self.sql.execute("DELETE FROM links WHERE true", [])?)
    }

    /// For endpoints that a file no longer defines, whose names may be used again.
    pub fn revoke_links_without(&self, endpoints: &Endpoints) -> Result<()> {
        let names: Vec<String> = self
            .sql
            .prepare("SELECT DISTINCT name FROM links WHERE identity NOT LIKE 'api %'")?
            .query_map([], |row| row.get(0))?
            .collect::<rusqlite::Result<_>>()?;
        names
            .iter()
            .filter(|name| endpoints.get(name).is_none())
            .try_for_each(|name| self.revoke_links(name).map(drop))
    }

    /// They have stopped working already. This keeps them so if the key comes back.
    pub fn revoke_links_of_key(&self, name: &str) -> Result<()> {
        self.sql
            .execute("DELETE FROM links WHERE instr(identity, 'key ' || ? || ' ') = 1", [name])?;
        Ok(())
    }
}

impl Links {
    pub fn new(path: &Path) -> Self {
        Self { path: path.to_owned(), sql: None, inode: None }
    }

    /// When one of these keys of an endpoint last changed. To be called after [`Self::find`].
    pub fn changed_at(&self, name: &str, keys: &[&str]) -> Result<Option<UnixMillis>> {
        let Some(sql) = &self.sql else { return Ok(None) };
        Ok(last_change_of(sql, name, keys)?.map(|change| change.at))
    }

    /// `None` for a token that is unknown, revoked or expired, or whose endpoint or key is gone.
    pub fn find(&mut self, token: &str, config: &Config) -> Result<Option<Link>> {
        // A cluster fills a new file in the place of a lost one.
        let inode = self.path.metadata().ok().map(|file| file.ino());
        if inode.is_some() && (self.sql.is_none() || inode != self.inode) {
            self.inode = inode;
            let sql = file::connect(&self.path)?;
            self.sql = (file::version(&sql)? > 0).then_some(sql);
        }
        let Some(sql) = &self.sql else { return Ok(None) };
        let mut select = sql.prepare_cached("SELECT name, identity, rights, expires_at FROM links WHERE token_hash = ? AND expires_at > ?")?;
        let row: Option<(String, String, String, i64)> = select
            .query_row((&Sha256::digest(token)[..], UnixMillis::now().0), |row| row.try_into())
            .optional()?;
        let Some((name, made_for, rights, expires_at)) = row else { return Ok(None) };
        let endpoint = config.endpoints.get(&name).filter(|endpoint| {
            let mut keys = config.admin_keys().iter();
            identity(endpoint) == made_for
                || keys.any(|key| identity_with_key(endpoint, key, token) == made_for)
        });
        let rights = rights.split(' ').filter_map(|right| right.parse().ok()).collect();
        Ok(endpoint.cloned().map(|endpoint| Link {
            endpoint,
            rights,
            expires_at: UnixMillis(expires_at),
        }))
    }
}
