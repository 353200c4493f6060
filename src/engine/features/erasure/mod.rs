//! Takes a player out of a delivery's rows. `scrub` then takes her out of the file's unused bytes.

pub mod players;
pub mod scrub;

use crate::delivery::backlog;
use crate::store::{Result, StoredDelivery, Transaction};

/// In `totals`, so that it reaches a standby too.
pub const ERASURES: &str = "erasures";

impl Transaction<'_> {
    pub fn erase(&mut self, row: &StoredDelivery) -> Result<()> {
        let mut erased = self.update(row, &backlog::erase(row.state))?;
        self.replace_payload(&mut erased, &row.delivery.erased())?;
        // A receiver may echo the vote, and an error may quote it.
        let clear = "UPDATE attempts SET response = NULL, error = NULL, location = NULL, url = NULL
            WHERE delivery = ?";
        self.sql.prepare_cached(clear)?.execute([row.seq])?;
        let clear = "UPDATE deliveries SET sequence = NULL, stage = NULL WHERE seq = ?";
        self.sql.prepare_cached(clear)?.execute([row.seq])?;
        *self.cache.totals.entry(ERASURES).or_default() += 1;
        Ok(())
    }
}
