//! Brings one file up to a snapshot of PostgreSQL, in bounded memory.

use std::sync::Arc;

use futures_util::TryStreamExt;
use futures_util::stream::LocalBoxStream;

use super::database::{Database, FileId, Rows};
use super::error::Result;
use super::files::Files;
use super::history::{Plan, Stored};
use crate::replica::{FileEdit, RowChange, Table};

const MAX_BYTES_PER_COMMIT: usize = 4 << 20;

/// The edits that wait for the file's next transaction. A short pull is thus one transaction.
pub struct Pull<'a, D> {
    database: &'a D,
    files: &'a Files,
    file: FileId,
    tables: Arc<[Table]>,
    edits: Vec<FileEdit>,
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
            edits: Vec::new(),
            bytes: 0,
            rows: 0,
            on_progress,
        };
        match plan {
            Plan::Keep | Plan::Refuse => return Ok(()),
            Plan::Fill => {
                pull.edits.push(FileEdit::BeginFill { history: stored.history.into() });
                pull.take_tables(0, FileEdit::Rows).await?;
            }
            Plan::Follow { after } => {
                pull.edits.push(FileEdit::BeginAfter(after));
                pull.take_changes(after).await?;
            }
            Plan::Rewind { to } => {
                pull.edits.push(FileEdit::BeginAfter(to));
                pull.put_back(to).await?;
                pull.take_changes(to).await?;
            }
        }
        pull.edits.push(FileEdit::Finish { position: stored.file.position });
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
                self.bytes += keys.iter().map(RowChange::size).sum::<usize>();
                self.edits.push(FileEdit::Rows(keys.to_vec()));
                let rows =
                    self.database.rows(self.file, &tables, keys[0].table, Rows::WithKeys(keys));
                self.take(rows, FileEdit::Rows).await?;
            }
        }
        self.edits.push(FileEdit::ForgetChangesAfter(position));
        Ok(())
    }

    /// Deletions come first, since a row that exists now was written after any deletion of it.
    async fn take_changes(&mut self, after: i64) -> Result<()> {
        let tables = self.tables.clone();
        self.take(self.database.deletions(self.file, &tables, after), FileEdit::Changes).await?;
        self.take_tables(after, FileEdit::Changes).await
    }

    async fn take_tables(
        &mut self,
        after: i64,
        edit: fn(Vec<RowChange>) -> FileEdit,
    ) -> Result<()> {
        let tables = self.tables.clone();
        for table in 0..tables.len() {
            let rows = self.database.rows(self.file, &tables, table, Rows::ChangedAfter(after));
            self.take(rows, edit).await?;
        }
        Ok(())
    }

    async fn take(
        &mut self,
        mut rows: LocalBoxStream<'_, Result<RowChange>>,
        edit: fn(Vec<RowChange>) -> FileEdit,
    ) -> Result<()> {
        let mut part = Vec::new();
        while let Some(row) = rows.try_next().await? {
            self.bytes += row.size();
            self.rows += 1;
            part.push(row);
            if self.bytes > MAX_BYTES_PER_COMMIT {
                self.edits.push(edit(std::mem::take(&mut part)));
                self.commit_part().await?;
            }
        }
        self.edits.push(edit(part));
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
        let edits = std::mem::take(&mut self.edits);
        self.files.with(self.file, move |file| file.apply(&edits)).await
    }
}
