//! Keeps the log and the registry to one writing process. A daemon holds the file `LOG-lock`
//! exclusively. A command that finds no daemon holds it shared, and keeps other commands out with `LOG-turn`.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::time::Duration;

use super::file::MODE;
use crate::files::{beside, create};
use crate::store::{Error, Result};

fn lock_file(log: &Path, suffix: &str) -> Result<File> {
    let name = beside(log, suffix);
    create(&name, MODE)?;
    Ok(File::open(name)?)
}

/// For a daemon, and for a restore. It lasts while the returned file is open.
pub fn lock(log: &Path) -> Result<File> {
    let file = lock_file(log, "-lock")?;
    // `has_daemon` holds it for an instant.
    for _ in 0..20 {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(5)),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
    }
    Err(if has_daemon(log) { Error::InUse } else { Error::InUseByCommand })
}

pub fn lock_for_command(log: &Path) -> Result<[File; 2]> {
    let explain = |error, if_taken| match error {
        TryLockError::WouldBlock => if_taken,
        TryLockError::Error(error) => Error::Io(error),
    };
    let file = lock_file(log, "-lock")?;
    file.try_lock_shared().map_err(|error| explain(error, Error::InUse))?;
    let turn = lock_file(log, "-turn")?;
    turn.try_lock().map_err(|error| explain(error, Error::InUseByCommand))?;
    Ok([file, turn])
}

pub fn has_daemon(log: &Path) -> bool {
    File::open(beside(log, "-lock"))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)))
}
