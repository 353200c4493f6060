//! What earlier replies have shown of an endpoint's receiver. It holds until the URL changes.

use crate::endpoint::Endpoint;
use crate::store::{Result, Transaction};

impl Transaction<'_> {
    /// For a contract in which only some receivers confirm a vote.
    pub(super) fn note_confirmation(&self, endpoint: &Endpoint) -> Result<()> {
        let sql =
            "UPDATE endpoints SET confirming_url = ?2 WHERE name = ?1 AND confirming_url IS NOT ?2";
        self.sql.prepare_cached(sql)?.execute((&endpoint.name, endpoint.url_hash()))?;
        Ok(())
    }

    pub(super) fn has_confirmed(&self, endpoint: &Endpoint) -> Result<bool> {
        let sql = "SELECT 1 FROM endpoints WHERE name = ? AND confirming_url = ?";
        Ok(self.sql.prepare_cached(sql)?.exists((&endpoint.name, endpoint.url_hash()))?)
    }
}
