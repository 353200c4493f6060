//! The audit log: one SQLite file with every delivery and attempt. `Log` writes it through
//! transactions and proves what is on disk, and `Reader` reads it, also with the daemon down. Only
//! this folder and `registry` name rusqlite.

mod backlog;
mod backup;
mod cache;
mod columns;
mod dry_run;
mod durability;
mod error;
mod file;
mod health;
mod ids;
#[cfg(test)]
pub mod inspect;
mod notices;
mod outages;
mod overdue;
mod reader;
mod reads;
mod records;
mod retention;
mod search;
mod silence;
mod steps;
mod store;
mod summary;
mod terms;
mod transaction;
mod writer;

pub use backlog::Oldest;
pub use backup::{restore, write_backup};
pub use columns::StoredDelivery;
pub use dry_run::LogUse;
pub use durability::{Synced, blocking};
pub use error::{Error, Result};
pub use file::{daemon_note, has_daemon, leave_daemon_note, needs_migration};
pub use ids::SHORT_ID_DIGITS;
pub use notices::BacklogNotice;
pub use reader::Reader;
pub use reads::LogReads;
pub use records::{
    ActivityBucket, AttemptRecord, DeliveryHistory, DeliveryRecord, EndpointRecord, Rfc3339,
};
pub use search::{Filter, Order, TestDeliveryFilter};
pub use transaction::Transaction;
pub use writer::{Log, WritePriority};
