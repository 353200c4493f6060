//! The audit log: one SQLite file with every delivery and attempt, which is also each endpoint's
//! backlog. `Log` writes it, and `Reader` reads it, also with the daemon down.

mod endpoints;
mod error;
pub mod index;
pub mod queue;
mod read;
pub mod replication;
pub mod schema;
pub mod write;

pub use error::{Error, Result};
pub use index::ids::SHORT_ID_DIGITS;
pub use queue::{backlog::OldestInBacklog, notices::BacklogNotice, owed::Owed};
pub use read::actions::{ActionFilter, ActionRecord};
pub use read::history::DeliveryHistory;
#[cfg(test)]
pub use read::inspect::Inspector;
pub use read::records::{
    ActivityBucket, AttemptRecord, DeliveryRecord, EndpointRecord, LastAttempts, Rfc3339,
};
pub use read::report::{Grouping, ReportRow};
pub use read::{filter::Filter, search::Order};
pub use read::{pool::ReaderPool, reader::Reader};
#[cfg(test)]
pub use replication::format::REBUILT_TABLES;
pub use replication::format::{LogFormat, is_in_cluster, leave_cluster, refuse_partial};
pub use replication::progress::Replication;
pub use schema::backup::{AnyLog, copy_of};
pub use schema::columns::StoredDelivery;
pub use schema::file::needs_migration;
pub use schema::lock::{has_daemon, lock, lock_for_command};
#[cfg(test)]
pub use write::durability::{ON_FSYNC, SIMULATED_DISK};
pub use write::durability::{Synced, blocking};
pub use write::writer::{Log, WritePriority};
pub use write::{dry_run::LogUse, transaction::Transaction};
