//! Keeps a dry run's log apart from a real one.

use crate::store::{Result, Transaction};

const DRY_RUN: &str = "dry_run";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogUse {
    Real,
    DryRun,
}

impl Transaction<'_> {
    /// Returns what the log is for. One that has nothing but tests can be for either.
    pub fn dedicate_to(&self, wanted: LogUse) -> Result<LogUse> {
        if self.saved_number(DRY_RUN)?.is_some() {
            return Ok(LogUse::DryRun);
        }
        if wanted == LogUse::Real
            || self.sql.prepare("SELECT 1 FROM deliveries WHERE NOT one_shot")?.exists([])?
        {
            return Ok(LogUse::Real);
        }
        self.save_number(DRY_RUN, 1).map(|()| LogUse::DryRun)
    }
}
