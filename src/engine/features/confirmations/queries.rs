//! What earlier replies have shown of an endpoint's receiver. It holds until the URL changes.

use crate::endpoint::Endpoint;
use crate::store::{Result, Transaction};
use crate::text::short_hash;

fn url_hash(endpoint: &Endpoint) -> Option<i64> {
    endpoint.url.as_ref().map(|url| short_hash(url.0.as_str()))
}

impl Transaction<'_> {
    /// For a contract in which only some receivers confirm a vote.
    pub fn note_confirmation(&self, endpoint: &Endpoint) -> Result<()> {
        let sql =
            "UPDATE endpoints SET confirming_url = ?2 WHERE name = ?1 AND confirming_url IS NOT ?2";
        self.sql.prepare_cached(sql)?.execute((&endpoint.name, url_hash(endpoint)))?;
        Ok(())
    }

    /// It is forgotten when the endpoint is resumed.
    pub fn note_gone(&self, endpoint: &Endpoint) -> Result<()> {
        let sql = "UPDATE endpoints SET gone_url = ?2 WHERE name = ?1 AND paused_by IS NOT NULL";
        self.sql.prepare_cached(sql)?.execute((&endpoint.name, url_hash(endpoint)))?;
        Ok(())
    }

    pub fn is_gone(&self, endpoint: &Endpoint) -> Result<bool> {
        let sql = "SELECT 1 FROM endpoints WHERE name = ? AND gone_url = ?";
        Ok(self.sql.prepare_cached(sql)?.exists((&endpoint.name, url_hash(endpoint)))?)
    }

    pub fn has_confirmed(&self, endpoint: &Endpoint) -> Result<bool> {
        let sql = "SELECT 1 FROM endpoints WHERE name = ? AND confirming_url = ?";
        Ok(self.sql.prepare_cached(sql)?.exists((&endpoint.name, url_hash(endpoint)))?)
    }
}
