//! How the registry reports that its file cannot be used.

use std::path::{Path, PathBuf};

use crate::error::{Problem, Refusal};
use crate::files::beside;

pub type Result<T> = std::result::Result<T, Refusal>;

pub const CANNOT_USE: &str = "cannot use the registry: ";

pub fn unusable(why: impl std::fmt::Display, hint: &str) -> Refusal {
    Refusal::unavailable(Problem::new(format!("{CANNOT_USE}{why}"), hint))
}

const CHECK_THE_FILE: &str = "check that registry.path is a registry that this user may write (try sudo), and that its disk has room";

impl From<rusqlite::Error> for Refusal {
    fn from(error: rusqlite::Error) -> Self {
        unusable(error, CHECK_THE_FILE)
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        unusable(error, CHECK_THE_FILE)
    }
}

/// Where the daemon saves its endpoints when the registry's file is lost.
pub(super) fn rescue_path(registry: &Path) -> PathBuf {
    beside(registry, ".rescued")
}

pub fn lost_file(registry: &Path) -> Refusal {
    let why =
        format!("{} was deleted, emptied or replaced while the daemon ran", registry.display());
    let hint = format!(
        "deliveries go on. Restart the daemon once it has saved its endpoints to {}, which then becomes the registry",
        rescue_path(registry).display()
    );
    unusable(why, &hint)
}
