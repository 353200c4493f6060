//! The audit log. The only place that names rusqlite.

mod backup;
mod columns;
mod durability;
mod error;
mod file;
mod health;
mod ids;
mod reader;
mod records;
mod retention;
mod search;
mod store;
mod summary;
mod tx;
mod writer;

pub use backup::{restore, write_backup};
pub use durability::{Synced, blocking};
pub use error::Error;
pub use file::lock;
pub use health::PauseCause;
pub use reader::Reader;
pub use records::{
    ActivityBucket, AttemptRecord, DeliveryHistory, DeliveryRecord, EndpointRecord, Rfc3339,
};
pub use search::{Filter, Order};
pub use tx::{StoredDelivery, Transaction};
pub use writer::{Log, WritePriority};

pub type Result<T> = std::result::Result<T, Error>;
