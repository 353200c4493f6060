//! The registry's file: its version and its key.

use std::cell::Cell;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, OptionalExtension, TransactionBehavior};

use super::cipher::Cipher;
use super::error::{Result, lost_file, rescue_path, unusable};
use super::stored::Stored;
use crate::config::RegistrySettings;
use crate::error::{Problem, Refusal};
use crate::{files, replica};

/// From 2 on, an endpoint may have `former_secrets`.
const VERSION: u32 = 2;
/// "hohr".
const APPLICATION_ID: i32 = 1_752_131_698;
pub(super) const MODE: u32 = 0o600;
/// Longer than the largest sync takes.
const BUSY_TIMEOUT: Duration = Duration::from_secs(30);
pub(super) const PRAGMAS: &str = "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;
    PRAGMA secure_delete = ON; PRAGMA journal_size_limit = 8388608;";

pub struct Registry {
    pub(super) sql: Connection,
    pub(super) codec: Codec,
    /// Of its file, when that was last looked at.
    pub(super) inode: u64,
    pub(super) length: Cell<u64>,
}

#[derive(serde::Serialize, serde::Deserialize)]
pub struct Rekeyed {
    pub endpoints: usize,
    /// In unused pages, or in the WAL.
    pub may_have_old_text: bool,
}

/// The number of the last change that a config has taken in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd)]
pub struct Revision(pub(super) i64);

pub(super) fn newest(sql: &Connection) -> Result<Revision> {
    Ok(Revision(
        sql.prepare_cached("SELECT ifnull(max(revision), 0) FROM changes")?
            .query_row([], |row| row.get(0))?,
    ))
}

/// How settings are stored.
pub(super) struct Codec(Option<Cipher>);

impl Registry {
    /// `None` if nothing has been put in it yet.
    pub fn open_to_read(settings: &RegistrySettings) -> Result<Option<Self>> {
        let mut codec = Codec::new(settings)?;
        if rescue_path(&settings.path).exists() {
            return Err(lost_file(&settings.path));
        } else if !settings.path.try_exists()? {
            return Ok(None);
        }
        let sql = connect_to_read(&settings.path)?;
        if version(&sql)? == 0 || newest(&sql)? == Revision::default() {
            return Ok(None);
        }
        // Its writer encrypts it, once the config has a key.
        if !codec.is_in_use(&sql)? {
            codec = Codec(None);
        }
        Ok(Some(Self { sql, codec, inode: 0, length: Cell::new(0) }))
    }

    /// For the holder of the log's lock.
    pub fn create(settings: &RegistrySettings) -> Result<Self> {
        let codec = Codec::new(settings)?;
        if rescue_path(&settings.path).exists() {
            return Err(lost_file(&settings.path));
        }
        files::create(&settings.path, MODE)?;
        let mut sql = connect(&settings.path)?;
        let is_current = version(&sql)? == VERSION;
        sql.execute_batch(PRAGMAS)?;
        if !is_current {
            let tx = sql.transaction_with_behavior(TransactionBehavior::Immediate)?;
            if version(&tx)? == 0 {
                tx.execute_batch(include_str!("1.sql"))?;
                tx.pragma_update(None, "application_id", APPLICATION_ID)?;
            }
            tx.pragma_update(None, "user_version", VERSION)?;
            tx.commit()?;
        }
        if codec.0.is_some() && codec.is_in_use(&sql).is_err() && !replica::is_joined(&sql)? {
            // A machine that was refused by a cluster for its key has an empty file with that key.
            sql.execute("DELETE FROM key_check WHERE NOT EXISTS (SELECT 1 FROM changes UNION ALL SELECT 1 FROM links)", [])?;
        }
        let inode = settings.path.metadata()?.ino();
        let mut registry = Self { sql, codec, inode, length: Cell::new(0) };
        if !registry.codec.is_in_use(&registry.sql)? {
            registry.encrypt_all()?;
        }
        Ok(registry)
    }

    /// Encrypts every endpoint with this key, in one transaction. The file must then be opened anew.
    pub fn rekey(&mut self, key: &[u8]) -> Result<Rekeyed> {
        let new = Cipher::new(key).map_err(Refusal::unavailable)?;
        let tx = self.sql.transaction_with_behavior(TransactionBehavior::Immediate)?;
        self.codec.is_in_use(&tx)?;
        if self.codec.0.as_ref().is_some_and(|old| new.has_sealed(&old.seal("", Vec::new()))) {
            let hint = "make a new one with `openssl rand -hex 32`";
            return Err(Refusal::conflict("the registry has this key already", hint));
        }
        let endpoints = encrypt(&tx, &self.codec, &new)?;
        tx.commit()?;
        // The key has changed whether or not this works.
        Ok(Rekeyed { endpoints, may_have_old_text: !self.drop_old_pages().unwrap_or(false) })
    }

    /// False once the file has another key.
    pub fn has_its_key(&self) -> bool {
        self.codec.is_in_use(&self.sql).is_ok()
    }

    /// For a registry that gets its first key from the config.
    fn encrypt_all(&mut self) -> Result<()> {
        let Some(cipher) = &self.codec.0 else { return Ok(()) };
        let tx = self.sql.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if !self.codec.is_in_use(&tx)? {
            encrypt(&tx, &Codec(None), cipher)?;
        }
        tx.commit()?;
        self.drop_old_pages().map(drop)
    }

    /// Returns false if a reader is in the way.
    fn drop_old_pages(&self) -> Result<bool> {
        self.sql.execute_batch("VACUUM")?;
        let is_busy: bool =
            self.sql.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get(0))?;
        Ok(!is_busy)
    }
}

fn encrypt(tx: &Connection, old: &Codec, new: &Cipher) -> Result<usize> {
    let names: Vec<String> = tx
        .prepare("SELECT name FROM endpoints")?
        .query_map([], |row| row.get(0))?
        .collect::<rusqlite::Result<_>>()?;
    let mut select = tx.prepare("SELECT settings FROM endpoints WHERE name = ?")?;
    let mut update = tx.prepare("UPDATE endpoints SET settings = ? WHERE name = ?")?;
    for name in &names {
        let plain = old.decrypt(name, select.query_row([name], |row| row.get(0))?);
        update.execute((new.seal(name, plain.ok_or_else(|| damaged(name))?), name))?;
    }
    let check = new.seal("", Vec::new());
    if tx.execute("UPDATE key_check SET sealed = ?", [&check])? == 0 {
        tx.execute("INSERT INTO key_check (sealed) VALUES (?)", [&check])?;
    }
    Ok(names.len())
}

fn damaged(name: &str) -> Refusal {
    unusable(
        format!("the settings of {name:?} are damaged"),
        "put a backup in place with `hookhop restore`",
    )
}

impl Codec {
    pub(super) fn new(settings: &RegistrySettings) -> Result<Self> {
        Ok(Self(settings.key_file.as_deref().map(read_key).transpose()?))
    }

    /// False while there is a key that the file does not use yet. Fails for a wrong or a missing key.
    pub(super) fn is_in_use(&self, sql: &Connection) -> Result<bool> {
        let sealed: Option<Vec<u8>> = sql
            .prepare_cached("SELECT sealed FROM key_check")?
            .query_row([], |row| row.get(0))
            .optional()?;
        let what = match (&self.0, sealed) {
            (cipher, None) => return Ok(cipher.is_none()),
            (Some(cipher), Some(sealed)) if cipher.has_sealed(&sealed) => return Ok(true),
            (Some(_), Some(_)) => {
                "`registry.key_file` is not the key that the registry is encrypted with"
            }
            (None, Some(_)) => "the registry is encrypted, and `registry.key_file` is not set",
        };
        Err(Refusal::unavailable(Problem::config(
            what,
            "name the file with its key, and reload; the registry was left as it is",
        )))
    }

    pub(super) fn encode(&self, name: &str, json: Vec<u8>) -> Vec<u8> {
        match &self.0 {
            Some(cipher) => cipher.seal(name, json),
            None => json,
        }
    }

    pub(super) fn decode(&self, name: &str, stored: Vec<u8>) -> Result<Stored> {
        let json = self.decrypt(name, stored);
        json.and_then(|json| Stored::from_json(&json)).ok_or_else(|| damaged(name))
    }

    fn decrypt(&self, name: &str, stored: Vec<u8>) -> Option<Vec<u8>> {
        match &self.0 {
            Some(cipher) => cipher.open(name, &stored),
            None => Some(stored),
        }
    }
}

fn read_key(path: &Path) -> Result<Cipher> {
    Cipher::from_file(path).map_err(Refusal::unavailable)
}

pub(super) fn connect(path: &Path) -> Result<Connection> {
    connect_with(path, OpenFlags::SQLITE_OPEN_READ_WRITE)
}

pub(super) fn connect_to_read(path: &Path) -> Result<Connection> {
    connect_with(path, OpenFlags::SQLITE_OPEN_READ_ONLY)
}

fn connect_with(path: &Path, access: OpenFlags) -> Result<Connection> {
    let flags = access | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let sql = Connection::open_with_flags(std::path::absolute(path)?, flags)?;
    sql.busy_timeout(BUSY_TIMEOUT)?;
    // There may be no folder for temporary files.
    sql.pragma_update(None, "temp_store", "MEMORY")?;
    Ok(sql)
}

/// 0 for an empty file. Refuses what is not ours to touch.
pub(super) fn version(sql: &Connection) -> Result<u32> {
    let (application, version, tables): (i32, u32, u32) = sql.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    if application != APPLICATION_ID && tables > 0 {
        Err(unusable("that file is not a registry", "name another file; it was left as it is"))
    } else if version > VERSION {
        Err(unusable(
            format!("it has format version {version}, and this hookhop reads up to {VERSION}"),
            "upgrade hookhop; the file was left as it is",
        ))
    } else {
        Ok(version)
    }
}
