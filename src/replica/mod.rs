//! What makes a SQLite file one copy in a cluster. Triggers list the keys of its changed rows, and
//! each entry's number is a *position* in the file's history. `outgoing` reads those rows for a
//! leader, and `incoming` writes them on a standby. A file that has joined no cluster has none of this.

mod file;
mod incoming;
mod membership;
mod outgoing;
mod table;

pub use file::{Format, Replica, peek};
pub use incoming::FileEdit;
#[cfg(test)]
pub use membership::LOCAL_TABLES;
pub use membership::{EpochStart, FileState, Joined, MAX_EPOCHS_COMPARED};
pub use membership::{is_joined, is_partial, leave};
pub use table::{Column, ColumnKind, ReplicatedTable, RowChange, Table, Value};
