//! Finds the unfinished deliveries that nothing else will move on. Each query returns one batch.

use std::time::Duration;

use crate::store::schema::columns::select_rows;
use crate::store::{Result, StoredDelivery, Transaction};

/// A row this young may yet get its copy from the task that wrote it, or be sent.
const PUBLISH_GRACE: Duration = Duration::from_secs(3);
/// No delivery is made to wait so long, so a later time comes from a clock that was wrong.
const LONGEST_WAIT: Duration = Duration::from_secs(31 * 24 * 3600);

impl Transaction<'_> {
    pub fn sending(&self, after_seq: i64) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_undelivered
             WHERE status = 'sending' AND status <> 'delivered' AND seq > ? ORDER BY seq"
        );
        self.first_batch(sql, [after_seq])
    }

    /// `sending` rows whose result should have come by now.
    pub fn overdue_requests(&self) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_undelivered
             WHERE status = 'sending' AND status <> 'delivered' AND ifnull(overdue_at, 0) <= ?"
        );
        self.first_batch(sql, [self.now])
    }

    /// Also those whose time is impossibly far off, which would otherwise never end.
    pub fn overdue(&self) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_waiting
             WHERE (status = 'pending' OR status = 'failed') AND overdue_at BETWEEN ? AND ?"
        );
        let mut rows = self.first_batch(sql, (i64::MIN, self.now))?;
        rows.extend(self.first_batch(sql, (self.now + LONGEST_WAIT, i64::MAX))?);
        Ok(rows)
    }

    pub fn without_copy(&self) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "WHERE seq IN (SELECT seq FROM deliveries INDEXED BY deliveries_without_copy
                           WHERE (status = 'pending' OR status = 'failed') AND confirmed = 0 LIMIT 1024)
             AND updated_at NOT BETWEEN ? AND ?"
        );
        self.first_batch(sql, [self.now - PUBLISH_GRACE, self.now])
    }
}
