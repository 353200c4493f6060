//! The transactions for a message that was skipped whole, and is read again by a replay.

use super::{EngineTransaction, Target};
use crate::delivery::{DeliveryId, Payload, Reason, admission};
use crate::engine::intake::routing::{self, Receipt};
use crate::store::{Result, StoredDelivery};

impl EngineTransaction<'_, '_> {
    /// Reads a replayed message that had no endpoint again. Returns false if there is none.
    pub fn reroute_one(&mut self) -> Result<bool> {
        let Some(head) = self.log.head_of_backlog(None)? else { return Ok(false) };
        let row = self.log.oldest(&head)?.row;
        let Payload::Unrouted { raw, .. } = row.delivery.payload.clone() else {
            return self.close_rerouted(&row).map(|()| true);
        };
        let id = row.delivery.id;
        let routed =
            routing::route(&self.settings.config, &raw, Receipt::ReplayOf(id), || id.as_event_id());
        self.add_to_backlogs(routed.deliveries(&self.settings.config))?;
        let Some(mut skip) = routed.skip else { return self.close_rerouted(&row).map(|()| true) };
        if skip.reason == Reason::TooLarge {
            // Its message is in this row, and not in the held queue.
            self.apply(&row, admission::skip(row.state, Reason::Malformed, &skip.words))?;
        } else {
            skip.delivery.id = id;
            let change = admission::skip(row.state, skip.reason, &skip.words);
            self.apply(Target::Rewritten(&row, &skip.delivery), change)?;
        }
        Ok(true)
    }

    /// Closes the `too_large` row of a message that has left the held queue and could be read.
    pub fn release_held(&mut self, id: DeliveryId) -> Result<()> {
        match self.log.find(id)? {
            Some(row) if row.state.reason == Some(Reason::TooLarge) => self.close_rerouted(&row),
            _ => Ok(()),
        }
    }

    fn close_rerouted(&mut self, row: &StoredDelivery) -> Result<()> {
        let words = "replayed and read again; its event id finds the deliveries";
        self.apply(row, admission::skip(row.state, Reason::Rerouted, words)).map(drop)
    }
}
