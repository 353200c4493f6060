//! Why the registry did not do what was asked.

use crate::error::Problem;

pub type Result<T> = std::result::Result<T, Refusal>;

#[derive(Debug)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub problem: Box<Problem>,
    /// In a sync, the entry that is wrong.
    pub endpoint: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RefusalKind {
    Invalid,
    NotFound,
    Conflict,
    Unavailable,
}

impl Refusal {
    pub fn new(kind: RefusalKind, problem: Problem) -> Self {
        Self { kind, problem: problem.into(), endpoint: None }
    }

    /// `what` completes "`FIELD` ...".
    pub fn invalid(field: &str, what: &str, hint: &str) -> Self {
        Self::new(
            RefusalKind::Invalid,
            Problem {
                field: Some(field.into()),
                ..Problem::new(format!("`{field}` {what}"), hint)
            },
        )
    }

    pub(super) fn unavailable(why: impl std::fmt::Display, hint: &str) -> Self {
        Self::new(
            RefusalKind::Unavailable,
            Problem::new(format!("cannot use the registry: {why}"), hint),
        )
    }
}

const CHECK_THE_FILE: &str = "check that registry.path is a registry that this user may write (try sudo), and that its disk has room";

impl From<rusqlite::Error> for Refusal {
    fn from(error: rusqlite::Error) -> Self {
        Self::unavailable(error, CHECK_THE_FILE)
    }
}

impl From<std::io::Error> for Refusal {
    fn from(error: std::io::Error) -> Self {
        Self::unavailable(error, CHECK_THE_FILE)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        *refusal.problem
    }
}
