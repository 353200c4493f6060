//! The registry as one copy in a cluster. Settings are copied as they are stored: encrypted.

use std::path::{Path, PathBuf};

use rusqlite::Connection;

use super::error::{Result, unusable};
use super::file::{self, Registry};
use crate::config::RegistrySettings;
use crate::error::{Problem, Refusal};
use crate::replica::{self, Format, ReplicatedTable};

/// With the key's check first, a half-filled file never looks unencrypted. With the endpoints before
/// the changes, whoever sees a revision has its endpoints.
const REPLICATED: &[ReplicatedTable] = &[
    ReplicatedTable::whole("key_check"),
    ReplicatedTable::whole("endpoints"),
    ReplicatedTable::whole("links"),
    ReplicatedTable::whole("changes"),
];

pub struct RegistryFormat(pub RegistrySettings);

impl Format for RegistryFormat {
    fn path(&self) -> PathBuf {
        self.0.path.clone()
    }

    fn connect(&self) -> std::result::Result<Connection, Problem> {
        if !is_in_cluster(&self.0.path) {
            return Ok(Registry::create(&self.0)?.sql);
        }
        // Its rows may still have the cluster's former key, so the key is checked against PostgreSQL's.
        let sql = file::connect(&self.0.path)?;
        sql.execute_batch(file::PRAGMAS).map_err(|error| self.problem(error))?;
        Ok(sql)
    }

    fn connect_to_read(&self) -> Option<Connection> {
        file::connect_to_read(&self.0.path).ok()
    }

    fn upgrade(&self) -> std::result::Result<(), Problem> {
        Ok(())
    }

    fn replicated_tables(&self) -> &'static [ReplicatedTable] {
        REPLICATED
    }

    fn content_query(&self) -> &'static str {
        "SELECT 1 FROM endpoints UNION ALL SELECT 1 FROM links"
    }

    fn problem(&self, error: rusqlite::Error) -> Problem {
        Refusal::from(error).into()
    }
}

/// False also if the file cannot be used.
pub fn is_in_cluster(path: &Path) -> bool {
    file::connect(path)
        .is_ok_and(|sql| file::version(&sql).is_ok() && replica::is_joined(&sql) == Ok(true))
}

/// Does nothing if there is no such file, or if it is in no cluster.
pub fn leave_cluster(path: &Path) -> Result<()> {
    if !path.try_exists()? {
        return Ok(());
    }
    let mut sql = file::connect(path)?;
    if file::version(&sql).is_err() || !replica::is_joined(&sql)? {
        return Ok(());
    }
    let tx = sql.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
    if replica::is_partial(&tx)? {
        let hint = "let its daemon catch up with the cluster first, or use another machine's files";
        return Err(unusable("it has only a part of its cluster's rows", hint));
    }
    replica::leave(&tx)?;
    Ok(tx.commit()?)
}
