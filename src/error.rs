//! An error as an operator reads it: what went wrong, and what to do about it.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Whose move it is, which decides the exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProblemKind {
    Failure,
    Usage,
    Config,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub what: String,
    pub hint: String,
    /// The key whose value is wrong.
    pub field: Option<String>,
}

impl Problem {
    pub fn new(what: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { kind: ProblemKind::Failure, what: what.into(), hint: hint.into(), field: None }
    }

    pub fn usage(what: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { kind: ProblemKind::Usage, ..Self::new(what, hint) }
    }

    pub fn config(what: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { kind: ProblemKind::Config, ..Self::new(what, hint) }
    }
}

/// One line, for logs. The command line prints the two parts on a line each.
impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; hint: {}", crate::text::printable(&self.what), self.hint)
    }
}

impl std::error::Error for Problem {}

/// Why an action was not carried out. The kind decides an API's status.
#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub problem: Box<Problem>,
    /// In a sync, the entry that is wrong.
    pub endpoint: Option<String>,
    /// That entry, and the later ones that are wrong too.
    pub bad_entries: Vec<BadEntry>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct BadEntry {
    pub index: usize,
    pub problem: Problem,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum RefusalKind {
    Invalid,
    Forbidden,
    NotFound,
    Conflict,
    TooMany {
        wait_seconds: u64,
    },
    /// A fault of our own.
    Unavailable,
    /// Only the cluster's leader can do it.
    Standby,
}

impl Refusal {
    pub fn new(kind: RefusalKind, problem: Problem) -> Self {
        Self { kind, problem: problem.into(), endpoint: None, bad_entries: Vec::new() }
    }

    /// `what` completes "`FIELD` ...".
    pub fn invalid(field: &str, what: &str, hint: &str) -> Self {
        let problem = Problem::new(format!("`{field}` {what}"), hint);
        Self::new(RefusalKind::Invalid, Problem { field: Some(field.into()), ..problem })
    }

    pub fn not_found(problem: Problem) -> Self {
        Self::new(RefusalKind::NotFound, problem)
    }

    pub fn conflict(what: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new(RefusalKind::Conflict, Problem::new(what, hint))
    }

    pub fn unavailable(problem: Problem) -> Self {
        Self::new(RefusalKind::Unavailable, problem)
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        *refusal.problem
    }
}

/// The candidate that `typo` was most likely meant to be.
pub fn nearest<'a>(typo: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let typo = typo.to_lowercase();
    let scored = candidates
        .into_iter()
        .map(|name| (strsim::jaro_winkler(&typo, &name.to_lowercase()), name));
    scored.filter(|(score, _)| *score > 0.75).max_by(|a, b| a.0.total_cmp(&b.0)).map(|best| best.1)
}
