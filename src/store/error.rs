//! What can go wrong with the log, and what to do about each.

use std::io;
use std::path::Path;

use rusqlite::ErrorCode;
use rustix::io::Errno;

use crate::error::Problem;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{}", sqlite_words(.0))]
    Sqlite(#[from] rusqlite::Error),
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it has format version {found}, and this hookhop reads up to {known}")]
    Newer { found: usize, known: usize },
    #[error("it has an older format")]
    Older,
    #[error("it is another program's database")]
    Foreign,
    #[error("there is no log there yet")]
    Absent,
    #[error("another hookhop daemon is writing to it")]
    InUse,
    #[error("a hookhop command is writing to it")]
    InUseByCommand,
    #[error("it has only a part of its cluster's rows")]
    Partial,
    #[error("it was deleted or replaced while this machine led its cluster")]
    Replaced,
}

/// SQLite's message without the statement that rusqlite adds.
fn sqlite_words(error: &rusqlite::Error) -> String {
    match error {
        rusqlite::Error::SqlInputError { msg, .. } => msg.clone(),
        other => other.to_string(),
    }
}

impl Error {
    /// Whether waiting, or freeing some disk, may mend it.
    pub fn is_temporary(&self) -> bool {
        use ErrorCode::*;
        match self {
            Self::Sqlite(error) => matches!(
                error.sqlite_error_code(),
                Some(DatabaseBusy | DatabaseLocked | DiskFull | SystemIoFailure | ReadOnly)
            ),
            Self::Io(error) => matches!(
                error.kind(),
                io::ErrorKind::StorageFull
                    | io::ErrorKind::ReadOnlyFilesystem
                    | io::ErrorKind::QuotaExceeded
            ),
            _ => false,
        }
    }

    /// Whether the disk may have lost something that was written to it.
    pub fn is_disk_failure(&self) -> bool {
        match self {
            Self::Sqlite(error) => error.sqlite_error_code() == Some(ErrorCode::SystemIoFailure),
            Self::Io(error) => Errno::from_io_error(error) == Some(Errno::IO),
            _ => false,
        }
    }

    pub fn problem(&self, action: &str, path: &Path) -> Problem {
        use ErrorCode::*;
        use rusqlite::Error::{FromSqlConversionFailure, IntegralValueOutOfRange};
        let code = if let Self::Sqlite(error) = self { error.sqlite_error_code() } else { None };
        let hint = match (self, code) {
            (Self::Newer { .. }, _) => "upgrade hookhop; the file was left as it is",
            (Self::Foreign, _) | (_, Some(NotADatabase)) => {
                "point audit.path or --db at a hookhop log; the file was left as it is"
            }
            (Self::Older, _) => {
                "start or restart the daemon, which upgrades it; to read a backup, run `hookhop restore BACKUP --db NEW.db` and read that"
            }
            (Self::Absent, _) => {
                "`hookhop run` creates it; or name the right one with --config or --db"
            }
            (Self::InUseByCommand, _) => "try again when that has ended",
            (Self::Partial, _) => {
                "let its daemon catch up with the cluster first, or use another machine's files"
            }
            (Self::Replaced, _) => "nothing is lost: hookhop fills a new one from PostgreSQL",
            (Self::InUse, _) => "give each instance its own audit.path and broker.prefix",
            (_, Some(DatabaseBusy | DatabaseLocked)) => {
                "end the other program's transaction on the file"
            }
            (_, Some(OutOfMemory)) => "raise the limit on this process's memory",
            (Self::Sqlite(FromSqlConversionFailure(..) | IntegralValueOutOfRange(..)), _)
            | (_, Some(DatabaseCorrupt)) => {
                "put a backup in place with `hookhop restore`, or move the file away; waiting retries go on with a new log"
            }
            _ if self.is_temporary() || self.is_disk_failure() => {
                "free some space on that disk, and check that it is writable and that `dmesg` shows no errors for it"
            }
            _ => "check that the folder exists and that this user has the rights to it",
        };
        Problem::new(format!("cannot {action} the audit log {}: {self}", path.display()), hint)
    }
}
