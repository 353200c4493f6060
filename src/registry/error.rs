//! How the registry reports that its file cannot be used.

use crate::error::{Problem, Refusal};

pub type Result<T> = std::result::Result<T, Refusal>;

pub fn unusable(why: impl std::fmt::Display, hint: &str) -> Refusal {
    Refusal::unavailable(Problem::new(format!("cannot use the registry: {why}"), hint))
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
