//! Brings one file up to a snapshot of PostgreSQL, in bounded memory.

use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::stream::LocalBoxStream;

use super::database::{Database, FileId, Rows};
use super::error::Result;
use super::files::Files;
use super::history::{Plan, Stored};
use crate::replica::{Change, Step, Table};

const MAX_BYTES_PER_COMMIT: usize = 4 << 20;

/// The steps that wait for the file's next transaction. A short pull is thus one transaction.
pub struct Pull<'a, D> {
    database: &'a D,
    files: &'a Files,
    file: FileId,
    tables: Arc<[Table]>,
    steps: Vec<Step>,
    bytes: usize,
    rows: u64,
    /// Gets the number of rows so far, in a pull that takes several transactions.
    on_progress: &'a dyn Fn(u64),
}

impl<'a, D: Database> Pull<'a, D> {
    pub async fn run(
        database: &'a D,
        files: &'a Files,
        file: FileId,
        (plan, stored): (Plan, Stored<'_>),
        on_progress: &'a dyn Fn(u64),
    ) -> Result<()> {
        let tables = files.tables(file);
        let mut pull = Self {
            database,
            files,
            file,
            tables,
            steps: Vec::new(),
            bytes: 0,
            rows: 0,
            on_progress,
        };
        match plan {
            Plan::Keep | Plan::Refuse => return Ok(()),
            Plan::Fill => {
                pull.steps.push(Step::BeginFill { history: stored.history.into() });
                pull.take_tables(0, Step::Rows).await?;
            }
            Plan::Follow { after } => {
                pull.steps.push(Step::BeginAfter(after));
                pull.take_changes(after).await?;
            }
            Plan::Rewind { to } => {
                pull.steps.push(Step::BeginAfter(to));
                pull.put_back(to).await?;
                pull.take_changes(to).await?;
            }
        }
        pull.steps.push(Step::Finish { position: stored.file.position });
        pull.commit().await
    }

    /// Gives each row that has changed here after `position` the values that PostgreSQL has for it.
    async fn put_back(&mut self, position: i64) -> Result<()> {
        let tables = self.tables.clone();
        let mut after = position;
        loop {
            let mut keys = self.files.with(self.file, move |file| file.changed_keys(after)).await?;
            let Some(last) = keys.last() else { break };
            after = last.position;
            keys.sort_by_key(|key| key.table);
            for keys in keys.chunk_by(|a, b| a.table == b.table) {
                self.bytes += keys.iter().map(Change::size).sum::<usize>();
                self.steps.push(Step::Rows(keys.to_vec()));
                let rows =
                    self.database.rows(self.file, &tables, keys[0].table, Rows::WithKeys(keys));
                self.take(rows, Step::Rows).await?;
            }
        }
        self.steps.push(Step::ForgetChangesAfter(position));
        Ok(())
    }

    /// Deletions come first, since a row that exists now was written after any deletion of it.
    async fn take_changes(&mut self, after: i64) -> Result<()> {
        let tables = self.tables.clone();
        self.take(self.database.deletions(self.file, &tables, after), Step::Changes).await?;
        self.take_tables(after, Step::Changes).await
    }

    async fn take_tables(&mut self, after: i64, step: fn(Vec<Change>) -> Step) -> Result<()> {
        let tables = self.tables.clone();
        for table in 0..tables.len() {
            let rows = self.database.rows(self.file, &tables, table, Rows::ChangedAfter(after));
            self.take(rows, step).await?;
        }
        Ok(())
    }

    async fn take(
        &mut self,
        mut rows: LocalBoxStream<'_, Result<Change>>,
        step: fn(Vec<Change>) -> Step,
    ) -> Result<()> {
        let mut part = Vec::new();
        while let Some(row) = rows.try_next().await? {
            self.bytes += row.size();
            self.rows += 1;
            part.push(row);
            if self.bytes > MAX_BYTES_PER_COMMIT {
                self.steps.push(step(std::mem::take(&mut part)));
                self.commit_part().await?;
            }
        }
        self.steps.push(step(part));
        if self.bytes > MAX_BYTES_PER_COMMIT {
            self.commit_part().await?;
        }
        Ok(())
    }

    async fn commit_part(&mut self) -> Result<()> {
        self.commit().await?;
        (self.on_progress)(self.rows);
        Ok(())
    }

    async fn commit(&mut self) -> Result<()> {
        self.bytes = 0;
        let steps = std::mem::take(&mut self.steps);
        self.files.with(self.file, move |file| file.apply(&steps)).await
    }
}
