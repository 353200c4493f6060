//! The unfinished steps of a referral, which go out in order. No query reads a whole chain.

use rusqlite::{OptionalExtension, params};

use crate::delivery::DeliveryId;
use crate::event::Stage;
use crate::store::schema::columns::select_rows;
use crate::store::{Result, StoredDelivery, Transaction};

impl Transaction<'_> {
    fn first_unfinished_stage(&self, sequence: DeliveryId) -> Result<Option<u8>> {
        let mut select = self.sql.prepare_cached(
            "SELECT stage FROM deliveries INDEXED BY deliveries_by_stage WHERE sequence = ?
             AND (status = 'pending' OR status = 'sending' OR status = 'failed') ORDER BY stage",
        )?;
        Ok(select.query_row([sequence], |row| row.get(0)).optional()?)
    }

    pub(super) fn has_unfinished_step_before(
        &self,
        sequence: DeliveryId,
        stage: Stage,
    ) -> Result<bool> {
        Ok(self.first_unfinished_stage(sequence)?.is_some_and(|first| first < stage as u8))
    }

    pub(super) fn is_in_conflict(&self, sequence: DeliveryId) -> Result<bool> {
        let sql = "SELECT 1 FROM deliveries INDEXED BY deliveries_in_conflict
            WHERE sequence = ? AND reason = 'first_touch_conflict'";
        Ok(self.sql.prepare_cached(sql)?.exists([sequence])?)
    }

    /// Some of the steps that wait for an earlier one, though none is unfinished any more.
    pub(super) fn steps_free_to_go(&self, sequence: DeliveryId) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_in_sequence WHERE sequence = ?
             AND (status = 'pending' OR status = 'sending' OR status = 'failed')
             AND reason = 'awaiting_earlier_event' AND stage = ?"
        );
        self.first_batch(sql, params![sequence, self.first_unfinished_stage(sequence)?])
    }

    /// Some of the later steps that the receiver refused as out of order, and that wait for a retry.
    pub(super) fn steps_refused_as_early(
        &self,
        sequence: DeliveryId,
        after: Stage,
    ) -> Result<Vec<StoredDelivery>> {
        let sql = select_rows!(
            "INDEXED BY deliveries_in_sequence WHERE sequence = ?
             AND (status = 'pending' OR status = 'sending' OR status = 'failed')
             AND reason = 'http_status' AND stage > ? AND status_code = 422"
        );
        self.first_batch(sql, params![sequence, after as u8])
    }

    /// Notes the later steps whose request is open: they may yet be refused as out of order.
    pub(super) fn note_open_later_steps(
        &mut self,
        sequence: DeliveryId,
        after: Stage,
    ) -> Result<()> {
        let mut select = self.sql.prepare_cached(
            "SELECT id FROM deliveries INDEXED BY deliveries_in_sequence WHERE sequence = ?
             AND (status = 'pending' OR status = 'sending' OR status = 'failed')
             AND reason IS NULL AND stage > ? AND status = 'sending'",
        )?;
        for id in select.query_map(params![sequence, after as u8], |row| row.get(0))? {
            self.cache.sent_before_earlier_step.insert(id?);
        }
        Ok(())
    }

    /// To be asked once, when the step's request has ended.
    pub(super) fn was_sent_before_earlier_step(&mut self, id: DeliveryId) -> bool {
        self.cache.sent_before_earlier_step.remove(&id)
    }
}
