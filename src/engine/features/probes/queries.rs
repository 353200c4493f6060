//! Which delivery to send as a probe, and whether to probe at all.

use crate::endpoint::Endpoint;
use crate::store::queue::backlog::{BacklogHead, from_backlogs};
use crate::store::schema::columns::sql;
use crate::store::{Result, Transaction};

impl Transaction<'_> {
    pub(super) fn next_to_probe(&self, endpoint: &str) -> Result<Option<BacklogHead>> {
        let sql = sql!(
            "SELECT seq {} AND endpoint IS ? AND NOT probed ORDER BY silence_mark, seq LIMIT 2",
            from_backlogs()
        );
        self.head(sql, Some(endpoint))
    }

    /// Whether the endpoint's last request timed out.
    pub(super) fn was_last_silent(&mut self, endpoint: &str) -> Result<bool> {
        self.cache.health.write(self.sql, usize::MAX)?;
        let sql = "SELECT 1 FROM endpoints WHERE name = ? AND last_diagnosis IN ('timeout', 'in_doubt', 'votifier_no_answer')";
        Ok(self.sql.prepare_cached(sql)?.exists([endpoint])?)
    }

    /// It is forgotten when the endpoint is resumed.
    pub(super) fn note_gone(&self, endpoint: &Endpoint) -> Result<()> {
        let sql = "UPDATE endpoints SET gone_url = ?2 WHERE name = ?1 AND paused_by IS NOT NULL";
        self.sql.prepare_cached(sql)?.execute((&endpoint.name, endpoint.url_hash()))?;
        Ok(())
    }

    pub(super) fn is_gone(&self, endpoint: &Endpoint) -> Result<bool> {
        let sql = "SELECT 1 FROM endpoints WHERE name = ? AND gone_url = ?";
        Ok(self.sql.prepare_cached(sql)?.exists((&endpoint.name, endpoint.url_hash()))?)
    }
}
