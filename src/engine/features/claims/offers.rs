//! Notes, withdraws and ends offers. `delivery::admission` is what makes one.

use std::sync::Arc;

use crate::action::Author;
use crate::delivery::scheduler::BacklogLeft;
use crate::delivery::{Reason, Transition, offer};
use crate::engine::Settings;
use crate::engine::record::{Committer, EngineTransaction};
use crate::store::{Result, StoredDelivery};

/// Withdraws the offers of each endpoint that is paused or has changed, and decides on them again.
pub async fn follow_settings(committer: &Arc<Committer>) {
    committer.commit(|tx| tx.end_automatic_pauses()).await;
    for endpoint in committer.commit(|tx| tx.endpoints_with_outdated_offers()).await {
        let name = endpoint.clone();
        committer.in_batches(move |tx| tx.withdraw_offers(&name)).await;
        // At once, so that its votes do not wait for every other endpoint's withdrawal.
        committer.in_batches(move |tx| tx.set_backlog_aside(&endpoint)).await;
    }
}

impl Settings {
    fn offer_terms(&self, endpoint: &str) -> Option<i64> {
        self.config.endpoints.get(endpoint).filter(|_| !self.config.dry_run)?.offer_terms()
    }
}

impl EngineTransaction<'_, '_> {
    pub fn note_new_offer(
        &mut self,
        before: Option<&StoredDelivery>,
        row: &StoredDelivery,
    ) -> Result<()> {
        let is_new = row.state.is_on_offer() && !before.is_some_and(|row| row.state.is_on_offer());
        let Some(endpoint) = row.delivery.endpoint.as_ref().filter(|_| is_new) else {
            return Ok(());
        };
        self.log.note_offer_terms(endpoint, self.settings.offer_terms(endpoint))?;
        // All tests have one heart_id, so only the newest waits.
        if row.delivery.event().is_some_and(|event| event.is_test()) {
            for older in self.log.tests_on_offer(endpoint)?.iter().filter(|it| it.seq != row.seq) {
                self.apply(
                    older,
                    offer::end_unclaimed(older.state, "a newer test has replaced it"),
                )?;
            }
        }
        Ok(())
    }

    /// Only a request can end such a pause, and a server that claims gets none.
    fn end_automatic_pauses(&mut self) -> Result<()> {
        for name in self.log.paused_automatically()? {
            if self.settings.offer_terms(&name).is_some() {
                self.log.resume(&name, &Author::Hookhop)?;
            }
        }
        Ok(())
    }

    /// The endpoints that are paused, or whose settings have changed since they made an offer.
    fn endpoints_with_outdated_offers(&mut self) -> Result<Vec<Arc<str>>> {
        let mut all = self.log.offer_terms()?;
        all.retain(|(name, terms)| {
            terms.is_none()
                || *terms != self.settings.offer_terms(name)
                || self.log.paused().contains(name)
        });
        Ok(all.into_iter().map(|(name, _)| name).collect())
    }

    /// Moves some of them to the backlog, where the present settings decide on each again.
    fn withdraw_offers(&mut self, endpoint: &str) -> Result<BacklogLeft> {
        let is_paused = self.log.paused().contains(endpoint);
        let reason = if is_paused { Reason::Paused } else { Reason::EndpointBusy };
        for row in self.log.on_offer(endpoint)? {
            self.apply(&row, offer::withdraw(row.state, reason, self.log.now))?;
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
