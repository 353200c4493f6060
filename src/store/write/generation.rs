//! Which of the logs that have held a prefix this one is. The first is generation 1.

use crate::store::{Result, Transaction};

/// The start of each prefix's name in `totals`. By itself, it marks a log that is not new.
pub const GENERATION: &str = "generation:";

impl Transaction<'_> {
    /// `None` for a log that is new or restored, and 0 for another that has never held this prefix.
    pub fn generation(&self, prefix: &str) -> Result<Option<i64>> {
        let of_prefix = self.saved_number(&format!("{GENERATION}{prefix}"))?;
        Ok(of_prefix.or(self.saved_number(GENERATION)?))
    }

    pub fn save_generation(&self, prefix: &str, generation: i64) -> Result<()> {
        self.save_number(GENERATION, 0)?;
        self.save_number(&format!("{GENERATION}{prefix}"), generation)
    }
}
