//! The transactions that end a vote's offer, or withdraw it. `admission` is what makes one.

use std::sync::Arc;

use crate::delivery::scheduler::BacklogLeft;
use crate::delivery::{Reason, Transition, offer};
use crate::engine::record::EngineTransaction;
use crate::store::{Result, StoredDelivery};

impl EngineTransaction<'_, '_> {
    /// The endpoints that are paused, or whose settings have changed since they made an offer.
    pub fn endpoints_with_outdated_offers(&mut self) -> Result<Vec<Arc<str>>> {
        let mut all = self.log.offer_terms()?;
        all.retain(|(name, terms)| {
            terms.is_none()
                || *terms != self.settings.offer_terms(name)
                || self.log.paused().contains(name)
        });
        Ok(all.into_iter().map(|(name, _)| name).collect())
    }

    /// Moves some of them to the backlog, where the present settings decide on each again.
    pub fn withdraw_offers(&mut self, endpoint: &str) -> Result<BacklogLeft> {
        let is_paused = self.log.paused().contains(endpoint);
        let reason = if is_paused { Reason::Paused } else { Reason::EndpointBusy };
        for row in self.log.on_offer(endpoint)? {
            self.update(&row, offer::withdraw(row.state, reason, self.log.now))?;
        }
        Ok(if self.log.forget_offer_terms(endpoint)? {
            BacklogLeft::Nothing
        } else {
            BacklogLeft::More
        })
    }

    /// For an offer whose window is over.
    pub fn end_offer(&self, row: &StoredDelivery) -> Transition {
        if row.delivery.endpoint.as_ref().is_some_and(|name| self.log.paused().contains(name)) {
            return offer::withdraw(row.state, Reason::Paused, self.log.now);
        }
        offer::end_unclaimed(row.state, "its server did not claim it within claim_window")
    }
}
