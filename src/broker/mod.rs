//! RabbitMQ. The only place that names lapin.

mod acker;
mod connection;
mod consumer;
mod error;
mod lock;
mod message;
mod publisher;
mod queues;
mod repair;
mod socket;
mod source;

use std::time::Duration;

pub use connection::{BrokerNodes, Connection};
pub use consumer::{AckHandle, Consumer};
pub use error::Error;
pub use lock::PrefixLock;
pub use message::{IncomingMessage, OutgoingMessage};
pub use publisher::Publisher;
pub use queues::{OwnQueue, QueueLayout};
pub use source::SourceFlaw;

pub type Result<T> = std::result::Result<T, Error>;

const BROKER_CALL_TIMEOUT: Duration = Duration::from_secs(15);

/// lapin waits for ever on a silent broker, so each of its futures goes through here.
async fn with_call_timeout<T>(call: impl Future<Output = lapin::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(BROKER_CALL_TIMEOUT, call).await.map_err(|_| Error::Silent)??)
}
