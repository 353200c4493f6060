//! Opens the log's file: versions, migrations and SQLite's settings.

use std::path::Path;
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use rusqlite::config::DbConfig;
use rusqlite::{Connection, OpenFlags};
use rusqlite_migration::{M, Migrations};

use crate::files::{beside, create};
use crate::store::{Error, Result};

/// One for each format version. A released one never changes.
const MIGRATIONS: &[M<'static>] = &[
    M::up(concat!("PRAGMA application_id = 1752131696;", include_str!("1.sql"))),
    M::up(include_str!("2.sql")),
    M::up(include_str!("3.sql")),
    M::up(include_str!("4.sql")),
];
pub const FORMAT: usize = MIGRATIONS.len();
/// Readers need nothing that a later one has added.
pub const OLDEST_READABLE_FORMAT: usize = 3;
/// "hohp", as set above.
const APPLICATION_ID: i32 = 1_752_131_696;
/// Its owner writes it, and its group may read it.
pub const MODE: u32 = 0o640;
pub const BUSY_TIMEOUT: Duration = Duration::from_secs(2);
/// Well below the 128 MiB that the docs promise, since a commit or a short reader may take it past.
pub const MAX_WAL_BYTES: u64 = 96 << 20;

/// Opens an existing file to write to it.
pub fn connect(path: &Path) -> Result<Connection> {
    let connection = Connection::open_with_flags(
        path,
        OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    // Keeps -wal and -shm in place: a user who may only read cannot make them again.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true)?;
    connection.pragma_update(None, "secure_delete", true)?;
    keep_temporary_data_in_memory(&connection)?;
    Ok(connection)
}

/// Whether opening the log to write would migrate it.
pub fn needs_migration(path: &Path) -> bool {
    open_to_read(path).and_then(|log| version(&log)).is_ok_and(|found| found < FORMAT)
}

/// For the holder of the [lock](super::lock). Brings the log up to the newest format. That is one transaction, so a kill leaves it as it was.
pub fn open_to_write(path: &Path) -> Result<Connection> {
    create(path, MODE)?;
    let mut connection = connect(path)?;
    let found = version(&connection)?;
    if found == 0 {
        // These two take effect only before WAL mode is set.
        connection.execute_batch("PRAGMA page_size = 4096; PRAGMA auto_vacuum = INCREMENTAL;")?;
    }
    // Commits do not fsync. `durability` does that before any ack, and checkpoints too.
    connection.execute_batch(
        "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA wal_autocheckpoint = 0;
         PRAGMA cache_size = -4096;",
    )?;
    connection.pragma_update(None, "journal_size_limit", MAX_WAL_BYTES as i64)?;
    connection.set_prepared_statement_cache_capacity(96);
    plan_statements_once(&connection)?;
    // A backup is not in WAL mode, and the switch creates no `-wal` until the next read.
    version(&connection)?;
    if found < FORMAT {
        let describe = || {
            format!(
                "upgrading the audit log: {} written",
                bytesize::ByteSize(beside(path, "-wal").metadata().map_or(0, |wal| wal.len()))
            )
        };
        if found == 0 {
            migrate(&mut connection)?;
        } else {
            crate::progress::show_while(describe, || migrate(&mut connection))?;
        }
    }
    Ok(connection)
}

pub fn migrate(connection: &mut Connection) -> Result<()> {
    // Triggers would track these changes, and each machine makes them by itself.
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, false)?;
    let migrated = Migrations::from_slice(MIGRATIONS).to_latest(connection);
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_TRIGGER, true)?;
    match migrated {
        Ok(()) => Ok(()),
        Err(rusqlite_migration::Error::RusqliteError { err, .. }) => Err(err.into()),
        Err(other) => Err(std::io::Error::other(other).into()),
    }
}

pub fn open_to_read(path: &Path) -> Result<Connection> {
    if !path.try_exists()? {
        return Err(Error::Absent);
    }
    // With no -wal there is no writer, and SQLite would try to create one just to read.
    let query = if beside(path, "-wal").exists() { "mode=ro" } else { "immutable=1" };
    let uri = format!(
        "file:{}?{query}",
        percent_encode(path.as_os_str().as_encoded_bytes(), NON_ALPHANUMERIC)
    );
    let connection = Connection::open_with_flags(
        uri,
        OpenFlags::SQLITE_OPEN_READ_ONLY
            | OpenFlags::SQLITE_OPEN_URI
            | OpenFlags::SQLITE_OPEN_NO_MUTEX,
    )?;
    connection.busy_timeout(BUSY_TIMEOUT)?;
    keep_temporary_data_in_memory(&connection)?;
    plan_statements_once(&connection)?;
    if version(&connection)? == 0 { Err(Error::Absent) } else { Ok(connection) }
}

/// There may be no folder for temporary files, as in a container whose root is read-only.
fn keep_temporary_data_in_memory(connection: &Connection) -> rusqlite::Result<()> {
    connection.pragma_update(None, "temp_store", "MEMORY")
}

/// Else SQLite plans a statement again for each new value that a partial index might match.
fn plan_statements_once(connection: &Connection) -> Result<()> {
    connection.set_db_config(DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(())
}

/// The format version, 0 for an empty file. Refuses what is not ours to touch.
pub fn version(connection: &Connection) -> Result<usize> {
    let (application, found, tables): (i32, u32, u32) = connection.query_row(
        "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_schema)
         FROM pragma_application_id, pragma_user_version",
        [],
        |row| row.try_into(),
    )?;
    match found as usize {
        _ if application != APPLICATION_ID && tables > 0 => Err(Error::Foreign),
        found if found > FORMAT => Err(Error::Newer { found, known: FORMAT }),
        found => Ok(found),
    }
}
