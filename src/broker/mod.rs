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

pub use connection::{Connection, Nodes};
pub use consumer::{Consumer, Receipt};
pub use error::Error;
pub use lock::PrefixLock;
pub use message::{Incoming, Outgoing};
pub use publisher::Publisher;
pub use queues::{OwnQueue, Topology};
pub use source::SourceFlaw;

pub type Result<T> = std::result::Result<T, Error>;

const DEADLINE: Duration = Duration::from_secs(15);

/// lapin waits for ever on a silent broker, so each of its futures goes through here.
async fn bounded<T>(call: impl Future<Output = lapin::Result<T>>) -> Result<T> {
    Ok(tokio::time::timeout(DEADLINE, call).await.map_err(|_| Error::Silent)??)
}
