//! The features that a vote's path can do without. Each has a folder, with its own SQL. The path
//! reaches them at the points below, and a feature changes a delivery only through `apply`.

mod catch_up;
pub mod claims;
mod confirmations;
pub mod erasure;
mod handover;
mod outages;
mod probes;
mod referrals;
pub mod restore;

use std::borrow::Cow;
use std::sync::Arc;

use super::record::{Committed, Committer, EngineTransaction};
use super::send::attempt::Attempt;
use super::send::requests::Requests;
use crate::delivery::{Delivery, Reason, Transition};
use crate::endpoint::Endpoint;
use crate::store::{Result, StoredDelivery};

/// Starts the features' own tasks.
pub fn start(requests: &Arc<Requests>) {
    tokio::spawn(probes::timer::probe_forever(requests.clone()));
    tokio::spawn(catch_up::rounds::run_forever(requests.committer.clone(), requests.lease.clone()));
}

/// For when the settings or the pauses may have changed.
pub async fn after_scan(committer: &Arc<Committer>) {
    claims::offers::follow_settings(committer).await;
}

impl EngineTransaction<'_, '_> {
    /// Why this delivery may not be sent now, though its endpoint would take it.
    pub fn reason_to_wait(&self, delivery: &Delivery) -> Result<Option<Reason>> {
        Ok(self.awaits_earlier_step(delivery)?.then_some(Reason::AwaitingEarlierEvent))
    }

    /// For every change of a delivery. `before` is `None` for a new one.
    pub fn after_change(
        &mut self,
        before: Option<&StoredDelivery>,
        row: &StoredDelivery,
        change: &Transition,
    ) -> Result<()> {
        self.note_new_offer(before, row)?;
        self.release_later_steps(&before.unwrap_or(row).delivery, change)?;
        let last = change.entries.last().filter(|_| change.is_about_endpoint);
        last.map_or(Ok(()), |entry| self.note_for_catch_up(row, entry))
    }

    /// A request's result, as it is to be recorded.
    pub fn final_attempt<'a>(
        &mut self,
        begun: &Committed,
        attempt: &'a Attempt,
    ) -> Result<Cow<'a, Attempt>> {
        let mut attempt = self.judge_by_earlier_replies(begun, attempt)?;
        self.reject_if_in_conflict(&begun.row.delivery, &mut attempt)?;
        Ok(attempt)
    }

    /// Whether a result that has just come for this row must not be written.
    pub fn discards_result(&self, row: &StoredDelivery) -> bool {
        row.state.erased
    }

    /// For a request whose result has just been written.
    pub fn after_request(&mut self, settled: Committed) -> Result<Committed> {
        self.resend_if_refused_too_early(settled)
    }

    /// For a result that says something of the endpoint's receiver.
    pub fn note_endpoints_result(
        &mut self,
        endpoint: &Endpoint,
        begun: &Committed,
        row: &StoredDelivery,
        attempt: &Attempt,
    ) -> Result<()> {
        self.note_if_gone(begun, attempt)?;
        self.update_outage(endpoint, row, attempt)
    }

    /// What becomes of a delivery that has waited too long for a feature.
    pub fn when_overdue(&self, row: &StoredDelivery) -> Option<Transition> {
        row.state.is_on_offer().then(|| self.end_offer(row))
    }
}
