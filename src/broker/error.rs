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
    #[error("{1}")]
    AtLimit(Limit, String),
    #[error("another consumer has it exclusively")]
    ConsumedExclusively,
    #[error("another connection holds it")]
    Locked,
    #[error(
        "a daemon with another audit log has held it since this log did, so this log would send again what that one has delivered"
    )]
    HeldByLaterLog,
    #[error("the broker cancelled the consumer")]
    Cancelled,
    #[error("{0}")]
    ConsumerTimeout(String),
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Queues,
    Connections,
    Channels,
}

impl Limit {
    /// RabbitMQ has no code for these, only words.
    fn named_in(words: &str) -> Option<Self> {
        let kinds = [
            ("queue limit", Self::Queues),
            ("connection limit", Self::Connections),
            ("number of channels", Self::Channels),
        ];
        kinds.into_iter().find(|(phrase, _)| words.contains(phrase)).map(|(_, limit)| limit)
    }
}

impl From<lapin::Error> for Error {
    fn from(error: lapin::Error) -> Self {
        match error.kind() {
            ErrorKind::ProtocolError(refusal) => {
                let words = refusal.get_message().to_string();
                if let Some(limit) = Limit::named_in(&words) {
                    return Self::AtLimit(limit, words);
                }
                match refusal.kind() {
                    _ if words.ends_with("in exclusive use") => Self::ConsumedExclusively,
                    _ if words.contains("delivery acknowledgement") => Self::ConsumerTimeout(words),
                    AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND) => Self::NotFound,
                    AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED) => Self::Denied(words),
                    AMQPErrorKind::Soft(AMQPSoftError::RESOURCELOCKED) => Self::Locked,
                    AMQPErrorKind::Soft(AMQPSoftError::PRECONDITIONFAILED) => Self::Mismatch(words),
                    AMQPErrorKind::Hard(AMQPHardError::NOTALLOWED) => Self::BadVhost(words),
                    _ => Self::Lost(words),
                }
            }
            ErrorKind::ChannelsLimitReached => {
                Self::AtLimit(Limit::Channels, "no channel is left".into())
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
            Self::NotFound => {
                "check sources.queue in the config, or set declare = true to create it"
            }
            Self::Cancelled => {
                "if the queue was deleted, check sources.queue in the config, or set declare = true to create it; RabbitMQ 4.3 also does this after its consumer_timeout"
            }
            Self::ConsumerTimeout(_) => {
                "a message was unacked for longer than RabbitMQ's consumer_timeout, and comes again; raise that well above your longest endpoint timeout, and look for a fault of the log or a broker alarm"
            }
            Self::Denied(_) => {
                "check the user and password in broker.url (with broker.client_cert_file and no user, the broker needs the EXTERNAL mechanism), and the user's permissions"
            }
            Self::BadVhost(_) => {
                "check the vhost in broker.url (the default one is /%2f), and that the user may use it"
            }
            Self::Mismatch(_) => {
                "if another program declared a queue under this prefix, set another broker.prefix"
            }
            Self::AtLimit(Limit::Queues, _) => {
                "the vhost is at its limit of queues; raise max-queues with `rabbitmqctl set_vhost_limits`"
            }
            Self::AtLimit(Limit::Connections, _) => {
                "the vhost or the user is at its limit of connections, and hookhop needs two; raise max-connections with `rabbitmqctl set_vhost_limits` or `set_user_limits`"
            }
            Self::AtLimit(Limit::Channels, _) => {
                "the user is at its limit of channels, and hookhop needs eight and one for each source; raise max-channels with `rabbitmqctl set_user_limits`, or channel_max"
            }
            Self::ConsumedExclusively => {
                "stop the other consumer, which is probably the old sender; hookhop then starts by itself"
            }
            Self::Locked => "give each instance its own broker.prefix and audit.path",
            Self::HeldByLaterLog => {
                "run the daemon with that other log. If that one delivered nothing, `hookhop backup` this log and `hookhop restore` it. If it is lost, move this log and its -wal file away and start again: a new log takes over what waits in RabbitMQ"
            }
            Self::Refused => "look for a policy that limits the length of that queue",
            Self::TooLarge(_) => "raise max_message_size in RabbitMQ's config",
            Self::Alarm => "it has a memory or disk alarm; see `rabbitmqctl status`",
            Self::Tls(_) => {
                "check the host name in broker.url, set broker.ca_file for a private CA, and broker.client_cert_file if the broker asks for one"
            }
            Self::Silent | Self::Lost(_) => {
                "check that RabbitMQ is running and that broker.url reaches it"
            }
        };
        Problem::new(format!("cannot {action}: {self}"), hint)
    }

    pub fn source_problem(&self, action: &str) -> Problem {
        match self {
 Self::Locked => Problem { hint: "the queue is exclusive to another connection; stop that consumer, and have the queue declared durable and not exclusive".into(), ..self.problem(action) },
 _ => self.problem(action),
 }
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
