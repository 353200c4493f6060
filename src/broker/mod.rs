//! RabbitMQ: connecting, consuming, acking, publishing with confirms, and the queues that hookhop
//! owns. It is the only place that names lapin, and it knows nothing of what a message is for.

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
mod timeout;
pub mod window;

pub use connection::{BrokerNodes, Connection};
pub use consumer::{AckHandle, Consumer};
pub use error::{Error, Result};
pub use lock::{MAX_LEASE, PrefixLock};
pub use message::{IncomingMessage, OutgoingMessage};
pub use publisher::Publisher;
pub use queues::{OwnQueue, QueueLayout};
pub use source::{SourceFlaw, poller_notice, uncounted_consumers};
pub use window::Window;
