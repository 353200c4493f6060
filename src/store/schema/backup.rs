//! Copies a log of any released format, for a backup and for a restore.

use std::path::Path;

use rusqlite::Connection;

use super::file;
use crate::files::PartialCopy;
use crate::progress;
use crate::store::Result;

/// A log of any released format, opened only to be copied.
pub struct AnyLog(Connection);

impl AnyLog {
    pub fn open(path: &Path) -> Result<Self> {
        file::open_to_read(path).map(Self)
    }

    /// Reads every page, and fails if the file is damaged.
    pub fn verify(&self) -> Result<()> {
        let verdict: String = self.0.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
        if verdict == "ok" { Ok(()) } else { Err(std::io::Error::other(verdict).into()) }
    }
}

/// A consistent copy, which takes the name `target` when it is finished.
pub fn copy_of(log: &AnyLog, target: &Path) -> Result<PartialCopy> {
    let copy = PartialCopy::new(target, file::MODE)?;
    let describe = || format!("copying the log: {}", bytesize::ByteSize(copy.size()));
    progress::show_while(describe, || {
        log.0.execute("VACUUM INTO ?", [copy.path.to_string_lossy()])
    })?;
    crate::store::replication::format::leave_cluster(&copy.path)?;
    Ok(copy)
}
