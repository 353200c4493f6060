//! The kinds of event that the site has ever had an endpoint for. An event of such a kind is kept if
//! its server has none, also after a restart with a config that has lost them all.

use strum::VariantArray;

use crate::protocol::EventKinds;
use crate::store::{Result, Transaction};

impl Transaction<'_> {
    pub fn expected_kinds(&self) -> Result<Vec<EventKinds>> {
        let mut kinds = Vec::new();
        for kind in EventKinds::VARIANTS {
            kinds.extend(self.saved_number(&format!("expects_{kind}"))?.map(|_| *kind));
        }
        Ok(kinds)
    }

    pub fn expect(&self, kind: EventKinds) -> Result<()> {
        let sql = "INSERT OR IGNORE INTO totals (name, count) VALUES (?, 1)";
        self.sql.prepare_cached(sql)?.execute([format!("expects_{kind}")])?;
        Ok(())
    }
}
