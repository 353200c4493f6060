//! A leader and its standbys, with PostgreSQL between them. RabbitMQ says who leads, which is no
//! business of this folder. A `Standby` takes rows from PostgreSQL into its two files until it
//! takes over, and a `Leader` copies its changes there. `history` decides which rows must move.

mod check;
mod database;
mod error;
mod files;
mod history;
mod leader;
mod postgres;
mod presence;
mod pull;
mod standby;
mod status;

pub use check::check;
#[cfg(test)]
pub use database::{ClusterRow, Database, FileId, Rows, Snapshot};
pub use error::Error;
pub use files::{Files, disk_hangs};
pub use leader::{Leader, Prefix, StepDown, too_slow};
pub use postgres::{Postgres, PostgresHosts};
pub use presence::{Seen, look, report_forever};
pub use standby::{CaughtUp, Founding, RegistryChange, Standby};
pub use status::{ClusterStatus, StandbyView, not_the_leader};
