//! What can go wrong with the broker, and what to do about each.

use lapin::ErrorKind;
use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};

use crate::error::Problem;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it does not exist")]
    NotFound,
    #[error("{0}")]
    Denied(String),
    #[error("{0}")]
    BadVhost(String),
    #[error("{0}")]
    Mismatch(String),
    #[error("another connection holds it")]
    Locked,
    #[error("hookhop 0.1 holds it, or held it on a broker node that is down")]
    LockedByOldVersion,
    #[error("the broker cancelled the consumer")]
    Cancelled,
    #[error("the broker refused the message")]
    Refused,
    #[error("{0}")]
    TooLarge(String),
    #[error("the broker has blocked publishing")]
    Alarm,
    #[error("the broker went silent")]
    Silent,
    #[error("{0}")]
    Tls(String),
    #[error("{0}")]
    Lost(String),
}

impl From<lapin::Error> for Error {
    fn from(error: lapin::Error) -> Self {
        match error.kind() {
            ErrorKind::ProtocolError(refusal) => {
                let words = refusal.get_message().to_string();
                match refusal.kind() {
                    AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND) => Self::NotFound,
                    AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED) => Self::Denied(words),
                    AMQPErrorKind::Soft(AMQPSoftError::RESOURCELOCKED) => Self::Locked,
                    AMQPErrorKind::Soft(AMQPSoftError::PRECONDITIONFAILED) => Self::Mismatch(words),
                    AMQPErrorKind::Hard(AMQPHardError::NOTALLOWED) => Self::BadVhost(words),
                    _ => Self::Lost(words),
                }
            }
            ErrorKind::MissingHeartbeatError => Self::Silent,
            ErrorKind::IOError(io)
                if io.get_ref().is_some_and(|inner| inner.is::<rustls::Error>()) =>
            {
                Self::Tls(io.to_string())
            }
            ErrorKind::IOError(io) => Self::Lost(io.to_string()),
            _ => Self::Lost("the connection is closed".into()),
        }
    }
}

impl Error {
    /// `action` completes "cannot ...".
    pub fn problem(&self, action: &str) -> Problem {
        let hint = match self {
            Self::NotFound | Self::Cancelled => {
                "check sources.queue in the config, or set declare = true to create it"
            }
            Self::Denied(_) => {
                "check the user and password in broker.url, and the user's permissions"
            }
            Self::BadVhost(_) => {
                "check the vhost in broker.url (the default one is /%2f), and that the user may use it"
            }
            Self::Mismatch(_) => {
                "if another program declared a queue under this prefix, set another broker.prefix"
            }
            Self::Locked => "give each instance its own broker.prefix and audit.path",
            Self::LockedByOldVersion => {
                "stop that daemon, or give each instance its own broker.prefix. If it is gone, start that node again, or run `rabbitmqctl delete_queue --force PREFIX.lock`"
            }
            Self::Refused => "look for a policy that limits the length of that queue",
            Self::TooLarge(_) => "raise max_message_size in RabbitMQ's config",
            Self::Alarm => "it has a memory or disk alarm; see `rabbitmqctl status`",
            Self::Tls(_) => {
                "check the host name in broker.url, and set broker.ca_file for a private CA"
            }
            Self::Silent | Self::Lost(_) => {
                "check that RabbitMQ is running and that broker.url reaches it"
            }
        };
        Problem::new(format!("cannot {action}: {self}"), hint)
    }

    /// For hookhop's own queues, which it declares again when they are missing.
    pub fn own_queue_problem(&self, action: &str) -> Problem {
        match self {
            Self::NotFound | Self::Cancelled => Problem {
                hint: "hookhop declares it again; if it was deleted, the audit log still has its deliveries"
                    .into(),
                ..self.problem(action)
            },
            _ => self.problem(action),
        }
    }
}
