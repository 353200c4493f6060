//! The cluster's transactions, on a connection that is made when one is needed.

use std::time::Duration;

use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::error::silent;
use super::hosts::PostgresHosts;
use super::members::{self, Member};
use super::pooler::refuse_transaction_pooler;
use super::rows::StoredRows;
use super::schema::{self, Schema, table_name};
use super::session::{LONG_CALL_TIMEOUT, Params, Session, Transaction};
use crate::cluster::database::{ClusterRow, Database, FileId, Rows, Snapshot, StoredFile};
use crate::cluster::error::Result;
use crate::replica::{EpochStart, MAX_EPOCHS_COMPARED, RowChange, Table};

const SELECT_ROW: &str = "SELECT epoch, epoch_id, leader, holds_prefix, history,
    extract(epoch FROM clock_timestamp() - written_at)::float8, (SELECT max(version) FROM hookhop_schema),
    registry_position, registry_deletions_kept_after, log_position, log_deletions_kept_after
    FROM hookhop_clusters WHERE prefix = $1";
/// A leader that has lost its connection needs the row's lock again well before it must step down.
const END_WHEN_IDLE: &str = "SET LOCAL idle_in_transaction_session_timeout = '3s';";
/// A second row of `hookhop_schema` means that a dump was restored over tables that we had made. They may
/// now have rows that no leader has, so each prefix is uploaded again.
const UNDO_RESTORE: &str = "WITH extra AS (
        DELETE FROM hookhop_schema
        WHERE ctid <> (SELECT ctid FROM hookhop_schema ORDER BY version DESC, ctid LIMIT 1) RETURNING 1
    ) UPDATE hookhop_clusters SET history = NULL WHERE EXISTS (SELECT FROM extra)";
/// The migration itself would lock out a leader that is at work.
const TRY_RIGHTS_TO_MIGRATE: &str =
    "COMMENT ON TABLE hookhop_schema IS NULL; CREATE TABLE hookhop_trial (); ROLLBACK";
/// A leader's connection holds a lock that is named after its epoch. A frozen one keeps it, so age counts too.
const HAS_LIVE_LEADER: &str = "SELECT FROM hookhop_clusters WHERE prefix = $1 AND holds_prefix
    AND abs(extract(epoch FROM clock_timestamp() - written_at)) < 5
    AND NOT pg_try_advisory_xact_lock(hashtextextended(epoch_id, 0))";
const END_STUCK_WRITE: &str = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE usename = current_user AND backend_xid = (SELECT xmax FROM hookhop_clusters WHERE prefix = $1)";

pub struct Postgres {
    hosts: PostgresHosts,
    session: Option<Session>,
    schema: Schema,
}

impl Postgres {
    pub fn new(hosts: PostgresHosts) -> Self {
        Self { hosts, session: None, schema: Schema::default() }
    }

    /// Of the host that is connected.
    pub fn address(&self) -> String {
        self.session.as_ref().map(|session| session.address().to_owned()).unwrap_or_default()
    }

    /// First notes that `own` is there.
    pub async fn members(&mut self, own: Option<&Member>) -> Result<(ClusterRow, Vec<Member>)> {
        self.connect().await?;
        if self.schema.version == 0 {
            return Ok(Default::default());
        }
        let session = self.session()?;
        session.begin(Transaction::Write, "").await?;
        let all = members::exchange(session, &self.hosts.prefix, own).await?;
        let row = self.select_row("").await?.unwrap_or_default();
        session.commit().await.map(|()| (row, all))
    }

    /// Tries each kind of statement that a leader needs, on no row, and takes all of it back.
    pub async fn try_writing(&mut self) -> Result<()> {
        self.connect().await?;
        let session = self.session()?;
        match self.schema.version {
            0 => schema::migrate(session).await?,
            schema::VERSION => session.begin(Transaction::Write, "").await?,
            _ => return session.begin(Transaction::Write, TRY_RIGHTS_TO_MIGRATE).await,
        }
        let try_table = |table| {
            format!(
                "INSERT INTO {table} (prefix) SELECT prefix FROM {table} WHERE false;
                 UPDATE {table} SET prefix = prefix WHERE false; DELETE FROM {table} WHERE false;"
            )
        };
        let schema = Schema::read(session).await?;
        let tries: String = schema.tables().map(|it| try_table(format!("{it:?}"))).collect();
        session.run(&format!("{tries} DELETE FROM hookhop_schema WHERE false")).await?;
        let no_prefix = "";
        session.query(END_STUCK_WRITE, &[&no_prefix]).await?;
        session.run("ROLLBACK").await
    }

    /// An older schema is read again each time, since the leader may migrate it.
    async fn connect(&mut self) -> Result<()> {
        if self.session.is_none() {
            self.hosts
                .pooler_check
                .get_or_try_init(|| refuse_transaction_pooler(&self.hosts))
                .await?;
            self.session = Some(Session::open(&self.hosts).await?);
        } else if self.schema.version == schema::VERSION {
            return Ok(());
        }
        let session = self.session()?;
        session.begin(Transaction::Read, "").await?;
        let schema = Schema::read(session).await?;
        session.commit().await?;
        self.schema = schema;
        Ok(())
    }

    fn session(&self) -> Result<&Session> {
        self.session.as_ref().ok_or_else(|| silent("use PostgreSQL"))
    }

    fn stored<'a>(&'a self, file: FileId, tables: &'a [Table]) -> Result<StoredRows<'a>> {
        Ok(StoredRows { session: self.session()?, prefix: &self.hosts.prefix, file, tables })
    }

    async fn select_row(&self, locking: &str) -> Result<Option<ClusterRow>> {
        let session = self.session()?;
        let rows = session.query(&format!("{SELECT_ROW} {locking}"), &[&self.hosts.prefix]).await?;
        let Some(row) = rows.first() else { return Ok(None) };
        schema::refuse_newer(session, session.get(row, 6)?)?;
        let file = |first| -> Result<_> {
            Ok(StoredFile {
                position: session.get(row, first)?,
                deletions_kept_after: session.get(row, first + 1)?,
            })
        };
        // A clock that has gone back must not make a dead leader look alive.
        let age = Duration::try_from_secs_f64(session.get::<f64>(row, 5)?.abs());
        Ok(Some(ClusterRow {
            epoch: session.get(row, 0)?,
            epoch_id: session.get(row, 1)?,
            leader: session.get(row, 2)?,
            holds_prefix: session.get(row, 3)?,
            history: session.get(row, 4)?,
            age: age.unwrap_or(Duration::MAX),
            files: [file(7)?, file(9)?],
        }))
    }

    /// In a transaction of its own. `select` takes the prefix.
    async fn finds_row(&mut self, select: &str) -> Result<bool> {
        self.connect().await?;
        if self.schema.version == 0 {
            return Ok(false);
        }
        let session = self.session()?;
        session.begin(Transaction::Write, "").await?;
        let rows = session.query(select, &[&self.hosts.prefix]).await?;
        session.commit().await.map(|()| !rows.is_empty())
    }

    async fn lock_row(&self) -> Result<ClusterRow> {
        let session = self.session()?;
        session.begin(Transaction::Write, &format!("{END_WHEN_IDLE} {UNDO_RESTORE}")).await?;
        if let Some(row) = self.select_row("FOR UPDATE").await? {
            return Ok(row);
        }
        let insert = "INSERT INTO hookhop_clusters (prefix) VALUES ($1) ON CONFLICT DO NOTHING";
        session.query(insert, &[&self.hosts.prefix]).await?;
        self.select_row("FOR UPDATE").await?.ok_or_else(|| silent("lock the cluster's row"))
    }
}

impl Database for Postgres {
    fn disconnect(&mut self) {
        self.session = None;
    }

    async fn begin_read(&mut self) -> Result<Snapshot> {
        self.connect().await?;
        let session = self.session()?;
        session.begin(Transaction::Read, "").await?;
        if self.schema.version == 0 {
            return Ok(Snapshot::default());
        }
        let row = self.select_row("").await?.unwrap_or_default();
        if row.history.is_none() {
            return Ok(Snapshot { row, ..Snapshot::default() });
        }
        let select = "SELECT sealed FROM hookhop_registry_key_check WHERE prefix = $1";
        let found = session.query(select, &[&self.hosts.prefix]).await?;
        let key_check = found.first().map(|row| session.get(row, 0)).transpose()?;
        let epochs = [self.epochs(FileId::Registry).await?, self.epochs(FileId::Log).await?];
        Ok(Snapshot { row, epochs, key_check })
    }

    fn rows<'a>(
        &'a self,
        file: FileId,
        tables: &'a [Table],
        table: usize,
        which: Rows<'a>,
    ) -> LocalBoxStream<'a, Result<RowChange>> {
        match self.stored(file, tables) {
            Ok(stored) => stored.read(&self.schema, table, which),
            Err(error) => stream::iter([Err(error)]).boxed_local(),
        }
    }

    fn deletions<'a>(
        &'a self,
        file: FileId,
        tables: &'a [Table],
        after: i64,
    ) -> LocalBoxStream<'a, Result<RowChange>> {
        match self.stored(file, tables) {
            Ok(stored) => stored.deletions(after),
            Err(error) => stream::iter([Err(error)]).boxed_local(),
        }
    }

    async fn end_read(&mut self) -> Result<()> {
        self.session()?.commit().await
    }

    async fn has_live_leader(&mut self) -> Result<bool> {
        self.finds_row(HAS_LIVE_LEADER).await
    }

    async fn end_stuck_write(&mut self) -> Result<()> {
        self.finds_row(END_STUCK_WRITE).await.map(drop)
    }

    async fn begin_write(&mut self, limit: Duration) -> Result<ClusterRow> {
        let too_late = |_| silent("write to PostgreSQL");
        let deadline = Instant::now() + limit;
        timeout_at(deadline, self.connect()).await.map_err(too_late)??;
        if self.schema.version == schema::VERSION {
            return timeout_at(deadline, self.lock_row()).await.map_err(too_late)?;
        }
        schema::migrate(self.session()?).await?;
        self.session()?.commit().await?;
        self.connect().await?;
        self.lock_row().await
    }

    async fn epochs(&self, file: FileId) -> Result<Vec<EpochStart>> {
        let session = self.session()?;
        let select = format!(
            "SELECT id, first_position FROM {} WHERE prefix = $1 ORDER BY 2 DESC LIMIT {MAX_EPOCHS_COMPARED}",
            table_name(file, "epochs")
        );
        let rows = session.query(&select, &[&self.hosts.prefix]).await?;
        let epoch =
            |row| Ok(EpochStart { id: session.get(row, 0)?, first_position: session.get(row, 1)? });
        rows.iter().map(epoch).collect()
    }

    async fn delete_all(&self, file: FileId, tables: &[Table]) -> Result<()> {
        let session = self.session()?;
        let of_tables =
            tables.iter().map(|table| format!("{} WHERE", table_name(file, table.name)));
        let deletions = format!("hookhop_deletions WHERE file = '{}' AND", <&str>::from(file));
        for rows in of_tables.chain([deletions]) {
            let delete = format!("DELETE FROM {rows} prefix = $1");
            let params: &Params<'_> = &[&self.hosts.prefix];
            session
                .call_within(LONG_CALL_TIMEOUT, session.client().execute(&delete, params))
                .await?;
        }
        Ok(())
    }

    async fn write(&self, file: FileId, tables: &[Table], changes: &[RowChange]) -> Result<()> {
        self.stored(file, tables)?.write(changes).await
    }

    async fn forget_deletions(&self, file: FileId, up_to: i64) -> Result<()> {
        let delete =
            "DELETE FROM hookhop_deletions WHERE prefix = $1 AND file = $2 AND position <= $3";
        let file = <&str>::from(file);
        self.session()?.query(delete, &[&self.hosts.prefix, &file, &up_to]).await.map(drop)
    }

    async fn commit(&mut self, row: &ClusterRow) -> Result<()> {
        let session = self.session()?;
        let update = "UPDATE hookhop_clusters SET written_at = clock_timestamp(),
            epoch = $2, epoch_id = $3, leader = $4, holds_prefix = $5, history = $6,
            registry_position = $7, registry_deletions_kept_after = $8,
            log_position = $9, log_deletions_kept_after = $10 WHERE prefix = $1
            RETURNING pg_try_advisory_lock_shared(hashtextextended(epoch_id, 0))";
        let [registry, log] = &row.files;
        let params: &Params<'_> = &[
            &self.hosts.prefix,
            &row.epoch,
            &row.epoch_id,
            &row.leader,
            &row.holds_prefix,
            &row.history,
            &registry.position,
            &registry.deletions_kept_after,
            &log.position,
            &log.deletions_kept_after,
        ];
        session.query(update, params).await?;
        session.commit().await
    }
}
