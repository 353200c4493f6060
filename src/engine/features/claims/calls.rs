//! The transactions for a server that claims its votes. Each takes the endpoint whose key it has shown.

use std::sync::Arc;

use crate::delivery::{
    Admission, AttemptDetail, Delivery, Reason, State, Verdict, admission, offer,
};
use crate::endpoint::Endpoint;
use crate::engine::record::{Committed, EngineTransaction, Target};
use crate::engine::send::attempt::Attempt;
use crate::event::{Vote, normal_id};
use crate::store::{Result, StoredDelivery};

impl<'a> EngineTransaction<'a, '_> {
    /// A test waits like any vote. Maintenance gives it a copy.
    pub fn offer_test(&mut self, delivery: &Delivery) -> Result<Committed> {
        let mut state = State { one_shot: true, ..State::NEW };
        state.progress.copy = 1;
        let admission = self.admission(delivery, &Admission::JoinBacklog)?;
        self.apply(
            Target::New(delivery),
            admission::apply(state, &admission, &self.rules(delivery)),
        )
    }

    /// Claims the player's oldest vote, if one waits.
    pub fn take(&mut self, caller: &Endpoint, player: &str) -> Result<Option<StoredDelivery>> {
        let Some(endpoint) = self.as_it_is_now(caller)? else { return Ok(None) };
        let oldest = self.log.offers(endpoint).waiting(Some(player), 0, 1)?.pop();
        oldest.map(|row| self.claim(endpoint, &row)).transpose()
    }

    /// Does nothing if the vote has been replayed or erased since it was `taken`.
    pub fn undo_take(&mut self, taken: &StoredDelivery) -> Result<()> {
        let is_as_taken = |row: &StoredDelivery| {
            let State { reason, progress, erased, .. } = row.state;
            reason == Some(Reason::Claimed) && progress.run == taken.state.progress.run && !erased
        };
        let Some(row) = self.log.find(taken.delivery.id)?.filter(is_as_taken) else {
            return Ok(());
        };
        let admission = self.admission(&row.delivery, &Admission::JoinBacklog)?;
        let change = admission::undo_claim(row.state, &admission, &self.rules(&row.delivery));
        self.apply(&row, change).map(drop)
    }

    /// Returns how many of these had not been claimed before.
    pub fn ack(&mut self, caller: &Endpoint, heart_ids: &[String]) -> Result<usize> {
        let Some(endpoint) = self.as_it_is_now(caller)? else { return Ok(0) };
        let mut claimed = 0;
        for id in heart_ids {
            if let Some(row) =
                self.find_vote(endpoint, id)?.filter(|it| offer::may_be_acked(&it.state))
            {
                self.claim(endpoint, &row)?;
                claimed += 1;
            }
        }
        Ok(claimed)
    }

    /// This endpoint's delivery of it, in any status. A test is found only while it waits.
    pub fn find_vote(
        &mut self,
        endpoint: &Endpoint,
        heart_id: &str,
    ) -> Result<Option<StoredDelivery>> {
        let vote = Vote::with_id(endpoint.server_id.clone(), normal_id(heart_id.to_owned()));
        let mut delivery = Delivery::routed(endpoint.name.clone(), Arc::new(vote));
        let found = self.log.find_for_server(&mut delivery)?;
        if found.is_some() || heart_id != Vote::TEST_ID {
            return Ok(found);
        }
        let tests = self.log.tests_on_offer(&endpoint.name)?;
        Ok(tests.into_iter().find(|row| endpoint.serves(row.delivery.server_id())))
    }

    /// `None` if the name has gone to another server since the key was checked.
    fn as_it_is_now(&mut self, caller: &Endpoint) -> Result<Option<&'a Endpoint>> {
        self.assign_name(&caller.name)?;
        let endpoint = self.settings.config.endpoints.get(&caller.name);
        Ok(endpoint.filter(|now| now.server_id == caller.server_id).map(|now| &**now))
    }

    fn claim(&mut self, endpoint: &Endpoint, row: &StoredDelivery) -> Result<StoredDelivery> {
        let claimed = self.apply(row, offer::claim(row.state, self.log.now))?.row;
        // It may have been failing under another contract.
        let attempt =
            Attempt::new(Verdict::Delivered(claimed.state.reason), AttemptDetail::default());
        self.update_outage(endpoint, &claimed, &attempt).map(|()| claimed)
    }
}
