//! The admin listener's table, and its keys.

use std::net::SocketAddr;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};
use strum::VariantArray;

use super::section::Section;
use super::table::table;
use crate::error::Problem;
use crate::named::named_enum;
use crate::secret::{MASK, Secrets};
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

table! {
    pub struct AdminSettings {
        listen: SocketAddr = |table, _| table.listen_address(9464);
        /// `admin.token` is one of them.
        keys [token, token_file, token_env, keys]: Vec<AdminKey> =
            |table, _| keys(table) => |keys| masked(keys);
        /// Health and metrics need a key on loopback too.
        require_token: bool = Section::flag_or_false;
    }
}

#[derive(Clone, Debug)]
pub struct AdminKey {
    pub name: Arc<str>,
    pub token: SecretString,
    pub rights: Vec<KeyRight>,
}

fn keys(table: &Section<'_>) -> Result<Vec<AdminKey>, Problem> {
    let secrets = table.secrets();
    let with_all_rights =
        |token| AdminKey { name: ADMIN.into(), token, rights: KeyRight::VARIANTS.into() };
    let mut keys = Vec::from_iter(table.secret("token", secrets)?.map(with_all_rights));
    let named = table.table("keys")?;
    for name in named.keys() {
        let key = AdminKey::read(&named, name)?;
        let is_same = |other: &&AdminKey| other.token.expose_secret() == key.token.expose_secret();
        if let Some(other) = keys.iter().find(is_same).filter(|_| secrets == Secrets::Read) {
            let what = format!("has the same token as the key {}", other.name);
            return Err(named.bad(name, what, "give each key a token of its own"));
        }
        keys.push(key);
    }
    let hint = "set admin.token or admin.token_file";
    if keys.is_empty() && !table.listen_address(0)?.ip().is_loopback() {
        return Err(table.bad("listen", "is beyond loopback, and there is no token", hint));
    }
    if keys.is_empty() && table.flag_or_false("require_token")? {
        return Err(table.bad("require_token", "is true, and there is no token", hint));
    }
    Ok(keys)
}

fn masked(keys: &[AdminKey]) -> Value {
    let (named, unnamed): (Vec<_>, Vec<_>) = keys.iter().partition(|key| key.is_named());
    let named = named.iter().map(|key| (&*key.name, json!({"token": MASK, "rights": key.rights})));
    json!({"token": unnamed.first().map(|_| MASK), "keys": named.collect::<Value>()})
}

impl AdminKey {
    /// False for `admin.token`.
    pub fn is_named(&self) -> bool {
        &*self.name != ADMIN
    }

    pub fn has(&self, right: KeyRight) -> bool {
        right == KeyRight::Metrics || self.rights.contains(&right)
    }

    fn read(keys: &Section<'_>, name: &str) -> Result<Self, Problem> {
        if !is_name(name) {
            return Err(keys.bad(name, "is not a usable name", format!("use {NAME_RULE}")));
        }
        if name.starts_with("command:")
            || RESERVED_NAMES.iter().any(|reserved| reserved.eq_ignore_ascii_case(name))
        {
            return Err(keys.bad(name, "has a reserved name", "choose another"));
        }
        let table = keys.table(name)?.expecting(&["token", "token_file", "token_env", "rights"])?;
        let token = table.secret("token", table.secrets())?.ok_or_else(|| {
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
