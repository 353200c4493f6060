//! What people do to deliveries and endpoints, and who does it. The log keeps a record of both.

use std::fmt;
use std::sync::Arc;

use crate::named::named_enum;
use crate::time::UnixMillis;

named_enum! {
    /// Each is the word of its command.
    pub enum Verb {
        Replay,
        Cancel,
        Confirm,
        Erase,
        Pause,
        Resume,
        Test,
        Set,
        Import,
        Rotate,
        Remove,
        Link,
        Revoke,
        Rekey,
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Author {
    /// The admin API, with the key of this name.
    Key(Arc<str>),
    /// A command that this user has run.
    Command(Arc<str>),
    Owner,
    Hookhop,
}

/// It never holds a filter, since that may name a player.
#[derive(Clone, Debug)]
pub struct Action {
    pub at: UnixMillis,
    pub by: Author,
    pub verb: Verb,
    pub endpoint: Option<Arc<str>>,
    /// Of deliveries or links. For anything else it is 1.
    pub count: usize,
    pub detail: Option<String>,
}

impl Author {
    /// As the registry's changes name it.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Key(_) => "api",
            Self::Command(_) => "command",
            Self::Owner => "owner",
            Self::Hookhop => "hookhop",
        }
    }

    /// Does it now, to no endpoint in particular.
    pub fn does(&self, verb: Verb) -> Action {
        let at = UnixMillis::now();
        Action { at, by: self.clone(), verb, endpoint: None, count: 1, detail: None }
    }
}

impl fmt::Display for Author {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(name) => f.write_str(name),
            Self::Command(user) => write!(f, "command:{user}"),
            Self::Owner | Self::Hookhop => f.write_str(self.kind()),
        }
    }
}

impl Action {
    pub fn to(self, endpoint: &str) -> Self {
        Self { endpoint: Some(endpoint.into()), ..self }
    }

    pub fn counting(self, count: usize) -> Self {
        Self { count, ..self }
    }

    pub fn saying(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }
}
