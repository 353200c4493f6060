//! The schema's version, its migrations, and which columns it has.

use std::collections::HashSet;

use super::session::{LONG_CALL_TIMEOUT, Session, Transaction};
use crate::cluster::database::FileId;
use crate::cluster::error::{Error, Result};
use crate::error::Problem;

/// One for each version. A released one never changes.
const MIGRATIONS: [&str; 2] = [include_str!("1.sql"), include_str!("2.sql")];
pub const VERSION: i32 = MIGRATIONS.len() as i32;
/// "hookhop", so that two shards do not migrate at once.
const MIGRATION_LOCK: i64 = 0x0068_6f6f_6b68_6f70;

/// A standby may be newer than its leader, and so know tables and columns that are not there yet.
#[derive(Default)]
pub struct Schema {
    /// 0 if there is none.
    pub version: i32,
    columns: HashSet<(String, String)>,
}

pub fn table_name(file: FileId, table: &str) -> String {
    format!("hookhop_{}_{table}", <&str>::from(file))
}

impl Schema {
    /// Refuses a newer one.
    pub async fn read(session: &Session) -> Result<Self> {
        let version = version(session).await?;
        let select =
            "SELECT relname::text, attname::text FROM pg_class JOIN pg_attribute ON attrelid = oid
            WHERE relname LIKE 'hookhop\\_%' AND relkind = 'r' AND pg_table_is_visible(oid)";
        let rows = session.query(select, &[]).await?;
        let columns = rows.iter().map(|row| Ok((session.get(row, 0)?, session.get(row, 1)?)));
        Ok(Self { version, columns: columns.collect::<Result<_>>()? })
    }

    /// Those that have rows of each prefix.
    pub fn tables(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().filter(|(_, column)| column == "prefix").map(|(table, _)| &**table)
    }

    pub fn has(&self, table: &str, column: &str) -> bool {
        self.columns.contains(&(table.to_owned(), column.to_owned()))
    }
}

async fn version(session: &Session) -> Result<i32> {
    if session
        .query("SELECT WHERE to_regclass('hookhop_schema') IS NOT NULL", &[])
        .await?
        .is_empty()
    {
        return Ok(0);
    }
    let rows = session.query("SELECT version FROM hookhop_schema ORDER BY 1 DESC", &[]).await?;
    let found = rows.first().map_or(Ok(0), |row| session.get(row, 0))?;
    refuse_newer(session, found).map(|()| found)
}

pub fn refuse_newer(session: &Session, found: i32) -> Result<()> {
    if found <= VERSION {
        return Ok(());
    }
    let address = session.address();
    Err(Error::Refused(Problem::new(
        format!(
            "PostgreSQL at {address} has a newer schema, of version {found}, and this hookhop reads up to {VERSION}"
        ),
        "upgrade hookhop; nothing was changed",
    )))
}

/// Begins a transaction, and leaves it open. Only a leader commits it.
pub async fn migrate(session: &Session) -> Result<()> {
    let run = async |sql: &str| {
        session.call_within(LONG_CALL_TIMEOUT, session.client().batch_execute(sql)).await
    };
    session
        .begin(Transaction::Write, &format!("SELECT pg_advisory_xact_lock({MIGRATION_LOCK})"))
        .await?;
    for migration in MIGRATIONS.iter().skip(version(session).await?.max(0) as usize) {
        run(migration).await?;
    }
    run(&format!("UPDATE hookhop_schema SET version = {VERSION}")).await
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::files::tests::joined_files;
    use crate::replica::ColumnKind;

    #[test]
    fn each_copied_column_is_there_with_its_type() {
        let (_folder, files) = joined_files();
        for file in FileId::BOTH {
            for table in files.tables(file).iter() {
                let start = format!("CREATE TABLE {} (", table_name(file, table.name));
                let (_, rest) = MIGRATIONS[0].split_once(&start).expect(&start);
                let (columns, _) = rest.split_once(");\n").unwrap();
                for column in &table.columns {
                    let kind = match column.kind {
                        ColumnKind::Integer => "bigint",
                        ColumnKind::Text => "text",
                        ColumnKind::Blob => "bytea",
                    };
                    assert!(
                        columns.contains(&format!(" {} {kind}", column.name)),
                        "{start} {column:?}"
                    );
                }
            }
        }
    }
}
