//! What can go wrong in a cluster, sorted by what the daemon does about it.

use crate::error::Problem;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug)]
pub enum Error {
    /// Of PostgreSQL, or of the broker during a takeover. Waiting may mend it.
    Unavailable(Problem),
    /// One of this machine's files cannot be used.
    File(Problem),
    /// Another daemon has led since our epoch began.
    Superseded { leader: String },
    /// This daemon cannot be a part of the cluster, and exits.
    Refused(Problem),
}

impl From<Error> for Problem {
    fn from(error: Error) -> Self {
        match error {
            Error::Unavailable(problem) | Error::File(problem) | Error::Refused(problem) => problem,
            Error::Superseded { leader } => {
                Problem::new(format!("{leader} has taken over"), "this machine becomes a standby")
            }
        }
    }
}
