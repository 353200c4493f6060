//! Which of the logs that have held a prefix this one is. The first is generation 1.

use rusqlite::{Connection, OptionalExtension};

use crate::store::{Result, Transaction};

/// The start of each prefix's name in `totals`. By itself, it marks a log that is not new.
pub const GENERATION: &str = "generation:";

/// `None` for a log that is new or restored, and 0 for another that has never held this prefix.
pub fn read(sql: &Connection, prefix: &str) -> Result<Option<i64>> {
    let select = "SELECT count FROM totals WHERE name IN (?1, ?1 || ?2) ORDER BY name DESC";
    Ok(sql.query_row(select, [GENERATION, prefix], |row| row.get(0)).optional()?)
}

impl Transaction<'_> {
    pub fn generation(&self, prefix: &str) -> Result<Option<i64>> {
        read(self.sql, prefix)
    }

    pub fn save_generation(&self, prefix: &str, generation: i64) -> Result<()> {
        self.save_number(GENERATION, 0)?;
        self.save_number(&format!("{GENERATION}{prefix}"), generation)
    }
}
