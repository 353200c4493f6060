//! What the cluster asks of PostgreSQL, for one prefix. The simulation has a model of it.

use std::time::Duration;

use futures_util::stream::LocalBoxStream;

use super::error::Result;
use crate::replica::{EpochStart, RowChange, Table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum FileId {
    Registry = 0,
    Log = 1,
}

impl FileId {
    /// A delivery in the log may need an endpoint, so the registry comes first.
    pub const BOTH: [Self; 2] = [Self::Registry, Self::Log];
}

/// The prefix's one row. Whoever writes anything holds its lock.
#[derive(Clone, Debug, Default)]
pub struct ClusterRow {
    pub epoch: i64,
    /// Tells epochs apart also after PostgreSQL has lost one, and its number is used again.
    pub epoch_id: String,
    pub leader: String,
    /// Whether the leader held the prefix in RabbitMQ when it last wrote, or was to be given time to get it back.
    pub holds_prefix: bool,
    /// Since the row was last written, by PostgreSQL's clock.
    pub age: Duration,
    /// `None` until a first leader has uploaded its files.
    pub history: Option<String>,
    pub files: [StoredFile; 2],
}

#[derive(Clone, Copy, Debug, Default)]
pub struct StoredFile {
    pub position: i64,
    /// A copy that is older than this may have rows whose deletion is forgotten.
    pub deletions_kept_after: i64,
}

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub row: ClusterRow,
    /// Each file's, the newest first.
    pub epochs: [Vec<EpochStart>; 2],
    pub key_check: Option<Vec<u8>>,
}

#[derive(Clone, Copy)]
pub enum Rows<'a> {
    ChangedAfter(i64),
    /// Those that exist, of these keys.
    WithKeys(&'a [RowChange]),
}

/// After an error, or if a call is dropped halfway, the connection must be made again.
pub trait Database {
    /// Ends any open transaction.
    fn disconnect(&mut self);

    /// Begins a transaction that sees one moment. With no schema or no row, all of it is empty.
    async fn begin_read(&mut self) -> Result<Snapshot>;
    /// `table` is a place in `tables`.
    fn rows<'a>(
        &'a self,
        file: FileId,
        tables: &'a [Table],
        table: usize,
        which: Rows<'a>,
    ) -> LocalBoxStream<'a, Result<RowChange>>;
    fn deletions<'a>(
        &'a self,
        file: FileId,
        tables: &'a [Table],
        after: i64,
    ) -> LocalBoxStream<'a, Result<RowChange>>;
    async fn end_read(&mut self) -> Result<()>;

    /// Whether the leader is still connected, and wrote only moments ago that it wants to go on.
    async fn has_live_leader(&mut self) -> Result<bool>;
    /// Ends the transaction of a leader that has frozen with the row's lock.
    async fn end_stuck_write(&mut self) -> Result<()>;
    /// Begins a transaction, and locks the row. Creates or migrates the schema if it must.
    /// Gives up on a PostgreSQL that has not answered within `limit`.
    async fn begin_write(&mut self, limit: Duration) -> Result<ClusterRow>;
    async fn epochs(&self, file: FileId) -> Result<Vec<EpochStart>>;
    async fn delete_all(&self, file: FileId, tables: &[Table]) -> Result<()>;
    async fn write(&self, file: FileId, tables: &[Table], changes: &[RowChange]) -> Result<()>;
    async fn forget_deletions(&self, file: FileId, up_to: i64) -> Result<()>;
    async fn commit(&mut self, row: &ClusterRow) -> Result<()>;
}
