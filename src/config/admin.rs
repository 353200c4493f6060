//! The admin listener's table, and its keys.

use std::net::SocketAddr;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use strum::VariantArray;

use super::section::Section;
use crate::error::Problem;
use crate::named::named_enum;
use crate::secret::Secrets;
use crate::text::{NAME_RULE, is_name};

/// The name of `admin.token`.
const ADMIN: &str = "admin";
/// These stand for other authors in the record of actions.
const RESERVED_NAMES: [&str; 3] = [ADMIN, "owner", "hookhop"];

named_enum! {
    pub enum KeyRight {
        /// Every key has it.
        Metrics,
        Read,
        Act,
        Endpoints,
        Players,
    }
}

#[derive(Clone, Debug)]
pub struct AdminSettings {
    pub listen: SocketAddr,
    /// `admin.token` is one of them.
    pub keys: Vec<AdminKey>,
    /// Reading needs a key on loopback too.
    pub require_token: bool,
}

#[derive(Clone, Debug)]
pub struct AdminKey {
    pub name: Arc<str>,
    pub token: SecretString,
    pub rights: Vec<KeyRight>,
}

impl AdminSettings {
    pub(super) const KEYS: &[&str] =
        &["listen", "token", "token_file", "token_env", "require_token", "keys"];

    /// Whether a request from this machine may read with no token.
    pub fn is_open_on_loopback(&self) -> bool {
        self.listen.ip().is_loopback() && !self.require_token
    }

    pub(super) fn read(root: &Section<'_>, secrets: Secrets) -> Result<Option<Self>, Problem> {
        if !root.has("admin") {
            return Ok(None);
        }
        let table = root.table("admin")?.expecting(Self::KEYS)?;
        let listen = table.listen_address(9464)?;
        let with_all_rights =
            |token| AdminKey { name: ADMIN.into(), token, rights: KeyRight::VARIANTS.into() };
        let mut keys = Vec::from_iter(table.secret("token", secrets)?.map(with_all_rights));
        let named = table.table("keys")?;
        for name in named.keys() {
            let key = AdminKey::read(&named, name, secrets)?;
            let is_same =
                |other: &&AdminKey| other.token.expose_secret() == key.token.expose_secret();
            if let Some(other) = keys.iter().find(is_same).filter(|_| secrets == Secrets::Read) {
                let what = format!("has the same token as the key {}", other.name);
                return Err(named.bad(name, what, "give each key a token of its own"));
            }
            keys.push(key);
        }
        let hint = "set admin.token or admin.token_file";
        if keys.is_empty() && !listen.ip().is_loopback() {
            return Err(table.bad("listen", "is beyond loopback, and there is no token", hint));
        }
        let require_token = table.flag("require_token")?.unwrap_or(false);
        if keys.is_empty() && require_token {
            return Err(table.bad("require_token", "is true, and there is no token", hint));
        }
        Ok(Some(Self { listen, keys, require_token }))
    }
}

impl AdminKey {
    /// False for `admin.token`.
    pub fn is_named(&self) -> bool {
        &*self.name != ADMIN
    }

    pub fn has(&self, right: KeyRight) -> bool {
        right == KeyRight::Metrics || self.rights.contains(&right)
    }

    fn read(keys: &Section<'_>, name: &str, secrets: Secrets) -> Result<Self, Problem> {
        if !is_name(name) {
            return Err(keys.bad(name, "is not a usable name", format!("use {NAME_RULE}")));
        }
        if name.starts_with("command:")
            || RESERVED_NAMES.iter().any(|reserved| reserved.eq_ignore_ascii_case(name))
        {
            return Err(keys.bad(name, "has a reserved name", "choose another"));
        }
        let table = keys.table(name)?.expecting(&["token", "token_file", "token_env", "rights"])?;
        let token = table.secret("token", secrets)?.ok_or_else(|| {
            let hint = "set token, token_file or token_env; `openssl rand -hex 32` makes one";
            table.bad("token", "is missing or blank", hint)
        })?;
        let expected = "any of metrics, read, act, endpoints and players";
        let rights = table.parsed_list("rights", expected, |text| text.parse().ok())?;
        let rights = rights.ok_or_else(|| {
            table.bad("rights", "is missing", "add it, such as rights = [\"read\"]")
        })?;
        Ok(Self { name: name.into(), token, rights })
    }
}
