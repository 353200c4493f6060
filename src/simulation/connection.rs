//! A daemon's connection to the model of PostgreSQL. Its calls take time, and can lose their reply.

use std::time::Duration;

use futures_util::stream::LocalBoxStream;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;

use super::clock::now;
use super::postgres::{Data, OpenWrite, Server};
use super::scenario::SECOND;
use super::world::{cluster, with};
use crate::cluster::{ClusterRow, Database, Error, FileId, Rows, Snapshot};
use crate::error::Problem;
use crate::replica::{EpochStart, RowChange, Table, Value};

type Result<T> = std::result::Result<T, Error>;

const COMMITS_KEPT: usize = 30;
const IDLE_TIMEOUT: Duration = Duration::from_secs(3);

fn server<T>(work: impl FnOnce(&mut Server) -> T) -> T {
    cluster(|it| work(&mut it.postgres))
}

fn failure(what: &str) -> Error {
    Error::Unavailable(Problem::new(what, "wait"))
}

pub struct Connection {
    machine: usize,
    number: u64,
    snapshot: Data,
}

impl Connection {
    pub fn new(machine: usize) -> Self {
        let number = server(|server| {
            server.connections += 1;
            server.connections
        });
        Self { machine, number, snapshot: Data::default() }
    }

    async fn round_trip(&self) -> Result<()> {
        sleep(Duration::from_millis(with(|world| world.scenario.rng.u64(..8)))).await;
        if server(|server| server.unreachable_until[self.machine]) <= now() {
            return Ok(());
        }
        sleep(SECOND).await;
        Err(failure("PostgreSQL does not answer"))
    }

    async fn in_write<T>(&self, work: impl FnOnce(&mut Data) -> T) -> Result<T> {
        self.round_trip().await?;
        server(|server| {
            let own = server.open_write.as_mut().filter(|write| write.connection == self.number);
            let write = own.ok_or_else(|| failure("the transaction was ended"))?;
            write.used_at = now();
            Ok(work(&mut write.data))
        })
    }

    fn stream<'a>(&'a self, rows: Vec<RowChange>) -> LocalBoxStream<'a, Result<RowChange>> {
        if rows.is_empty() {
            return stream::empty().boxed_local();
        }
        let answer = async move {
            match self.round_trip().await {
                Ok(()) => rows.into_iter().map(Ok).collect(),
                Err(error) => vec![Err(error)],
            }
        };
        stream::once(answer).flat_map(stream::iter).boxed_local()
    }
}

impl Database for Connection {
    /// The server finds out by its timeout.
    fn disconnect(&mut self) {
        *self = Self::new(self.machine);
    }

    async fn begin_read(&mut self) -> Result<Snapshot> {
        self.round_trip().await?;
        self.snapshot = server(|server| server.data.clone());
        let mut key_checks = self.snapshot.table(FileId::Registry, "key_check");
        Ok(Snapshot {
            row: self.snapshot.row(),
            epochs: FileId::BOTH.map(|file| self.snapshot.epochs(file)),
            key_check: key_checks.next().map(|(_, row)| row.values[1].as_bytes().unwrap().to_vec()),
        })
    }

    fn rows<'a>(
        &'a self,
        file: FileId,
        tables: &'a [Table],
        table: usize,
        which: Rows<'a>,
    ) -> LocalBoxStream<'a, Result<RowChange>> {
        let is_wanted = |(key, row): &(&Vec<Value>, &RowChange)| match which {
            Rows::ChangedAfter(position) => row.position > position,
            Rows::WithKeys(keys) => keys.iter().any(|wanted| wanted.values == **key),
        };
        let rows = self.snapshot.table(file, tables[table].name).filter(is_wanted);
        self.stream(rows.map(|(_, row)| row.clone()).collect())
    }

    fn deletions<'a>(
        &'a self,
        file: FileId,
        _: &'a [Table],
        after: i64,
    ) -> LocalBoxStream<'a, Result<RowChange>> {
        let later = self.snapshot.deletions.range((file, after + 1)..(file, i64::MAX));
        self.stream(later.map(|(_, key)| key.clone()).collect())
    }

    async fn end_read(&mut self) -> Result<()> {
        Ok(())
    }

    async fn has_live_leader(&mut self) -> Result<bool> {
        Ok(false)
    }

    async fn end_stuck_write(&mut self) -> Result<()> {
        self.round_trip().await?;
        server(|server| server.open_write = None);
        Ok(())
    }

    async fn begin_write(&mut self, limit: Duration) -> Result<ClusterRow> {
        let deadline = now() + limit;
        while now() < deadline {
            self.round_trip().await?;
            let locked = server(|server| {
                server.open_write.take_if(|write| now() > write.used_at + IDLE_TIMEOUT);
                let write = OpenWrite {
                    connection: self.number,
                    data: server.data.clone(),
                    used_at: now(),
                };
                let write = server.open_write.get_or_insert(write);
                (write.connection == self.number).then(|| write.data.row())
            });
            match locked {
                Some(row) => return Ok(row),
                None => sleep(SECOND / 50).await,
            }
        }
        Err(failure("the row is locked"))
    }

    async fn epochs(&self, file: FileId) -> Result<Vec<EpochStart>> {
        self.in_write(|data| data.epochs(file)).await
    }

    async fn delete_all(&self, file: FileId, _: &[Table]) -> Result<()> {
        self.in_write(|data| {
            data.rows = data
                .rows
                .iter()
                .filter(|(key, _)| key.0 != file)
                .map(|(key, row)| (key.clone(), row.clone()))
                .collect();
        })
        .await
    }

    async fn write(&self, file: FileId, tables: &[Table], changes: &[RowChange]) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        self.in_write(|data| changes.iter().for_each(|it| data.write(file, &tables[it.table], it)))
            .await
    }

    async fn forget_deletions(&self, _: FileId, _: i64) -> Result<()> {
        unreachable!("no run has so many changes")
    }

    async fn commit(&mut self, row: &ClusterRow) -> Result<()> {
        let data = self
            .in_write(|data| Data { row: row.clone(), written_at: now(), ..data.clone() })
            .await?;
        server(|server| {
            server.open_write = None;
            server.committed_at[self.machine] = now();
            server.past.push_back(std::mem::replace(&mut server.data, data));
            server.past.drain(..server.past.len().saturating_sub(COMMITS_KEPT));
        });
        if with(|world| world.scenario.rng.u32(..500)) == 0 {
            return Err(failure("the reply to a commit was lost"));
        }
        self.round_trip().await
    }
}
