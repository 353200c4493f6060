//! Which endpoints must catch up. A round stays due until it has ended, so a crash loses none.

use std::sync::Arc;

use crate::action::{Author, Verb};
use crate::store::schema::columns::{owed_sql, sql};
use crate::store::{Result, StoredDelivery, Transaction};
use crate::time::UnixMillis;

/// What catching up has done to one delivery.
#[derive(Clone, Copy, Default)]
pub struct CatchUps {
    pub count: u32,
    /// Nobody has replayed it since.
    pub began_this_run: bool,
}

impl Transaction<'_> {
    pub(super) fn note_missed(&self, endpoint: &str) -> Result<()> {
        let sql = "UPDATE endpoints SET has_missed = 1 WHERE name = ? AND NOT has_missed";
        self.sql.prepare_cached(sql)?.execute([endpoint])?;
        Ok(())
    }

    pub(super) fn catch_up_if_missed(&self, endpoint: &str) -> Result<()> {
        let sql = "UPDATE endpoints SET has_missed = 0, catch_ups_due = catch_ups_due + 1
            WHERE name = ? AND has_missed";
        self.sql.prepare_cached(sql)?.execute([endpoint])?;
        Ok(())
    }

    /// Each endpoint that has rounds due, and how many.
    pub(super) fn due_catch_ups(&self) -> Result<Vec<(Arc<str>, i64)>> {
        let mut select = self.sql.prepare_cached(
            "SELECT name, catch_ups_due FROM endpoints INDEXED BY endpoints_catching_up WHERE catch_ups_due > 0",
        )?;
        Ok(select.query_map([], |row| row.try_into())?.collect::<rusqlite::Result<_>>()?)
    }

    pub(super) fn has_due_catch_up(&self, endpoint: &str) -> Result<bool> {
        let sql = "SELECT 1 FROM endpoints WHERE name = ? AND catch_ups_due > 0";
        Ok(self.sql.prepare_cached(sql)?.exists([endpoint])?)
    }

    pub(super) fn end_catch_ups(&self, endpoint: &str, count: i64) -> Result<()> {
        let sql = "UPDATE endpoints SET catch_ups_due = max(0, catch_ups_due - ?) WHERE name = ?";
        self.sql.prepare_cached(sql)?.execute((count, endpoint))?;
        Ok(())
    }

    /// Some of what is owed under this name, oldest first.
    pub(super) fn owed_after(
        &self,
        endpoint: &str,
        after_seq: i64,
        since: UnixMillis,
    ) -> Result<Vec<StoredDelivery>> {
        let select = sql!(
            "{} INDEXED BY deliveries_owed WHERE {} AND endpoint = ? AND seq > ? AND created_at >= ? ORDER BY seq",
            StoredDelivery::select(),
            owed_sql("deliveries")
        );
        self.first_batch(select, (endpoint, after_seq, since))
    }

    /// The record of actions knows, since hookhop replays for no other reason.
    pub(super) fn catch_ups_of(&self, row: &StoredDelivery) -> Result<CatchUps> {
        let mut found = CatchUps::default();
        if row.state.progress.run == 1 {
            return Ok(found);
        }
        let sql = "SELECT author = ? FROM delivery_actions WHERE delivery = ? AND action = ? ORDER BY seq";
        let values = (Author::Hookhop.kind(), row.seq, <&str>::from(Verb::Replay));
        for is_catch_up in self.sql.prepare_cached(sql)?.query_map(values, |row| row.get(0))? {
            found.began_this_run = is_catch_up?;
            found.count += u32::from(found.began_this_run);
        }
        Ok(found)
    }
}
