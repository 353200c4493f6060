//! Which delivery to send as a probe, and whether to probe at all.

use rusqlite::OptionalExtension;

use crate::delivery::diagnosis::Code;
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

    /// The diagnosis and the status of the endpoint's last request.
    pub(super) fn last_result(&mut self, endpoint: &str) -> Result<(Option<Code>, Option<u16>)> {
        self.cache.health.write(self.sql, usize::MAX)?;
        let sql = "SELECT last_diagnosis, last_status_code FROM endpoints WHERE name = ?";
        let found = self.sql.prepare_cached(sql)?.query_row([endpoint], |row| row.try_into());
        Ok(found.optional()?.unwrap_or_default())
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
