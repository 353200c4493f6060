//! Takes a player out of a delivery's rows. `scrub` then takes her out of the file's unused bytes.

pub mod players;
pub mod scrub;

use crate::delivery::backlog;
use crate::engine::record::{EngineTransaction, Target};
use crate::store::{Result, StoredDelivery};

/// Counts them in `totals`, where `scrub` looks.
const ERASURES: &str = "erasures";

impl EngineTransaction<'_, '_> {
    pub fn erase(&mut self, row: &StoredDelivery) -> Result<()> {
        self.apply(Target::Rewritten(row, &row.delivery.erased()), backlog::erase(row.state))?;
        // A receiver may echo the vote, and an error may quote it.
        let clear = "UPDATE attempts SET response = NULL, error = NULL, location = NULL, url = NULL
            WHERE delivery = ?";
        self.log.sql.prepare_cached(clear)?.execute([row.seq])?;
        *self.log.cache.totals.entry(ERASURES).or_default() += 1;
        Ok(())
    }
}
