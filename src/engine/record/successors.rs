//! A delivery belongs to a server, whatever its endpoint is called. This finds it under a former name,
//! and moves it to the server's present endpoint.

use std::sync::Arc;

use super::EngineTransaction;
use crate::delivery::{Delivery, Payload, Reason, State, Status, Transition, admission, backlog};
use crate::endpoint::Endpoints;
use crate::store::{Result, StoredDelivery, Transaction};

impl EngineTransaction<'_, '_> {
    /// The row that a source message's delivery has, under its own name or under a former one.
    /// `delivery` takes that row's id and name.
    pub(super) fn find_under_any_name(
        &mut self,
        delivery: &mut Delivery,
    ) -> Result<Option<StoredDelivery>> {
        let own = self.log.find_for_server(delivery)?;
        if own.as_ref().is_some_and(|row| row.state.reason != Some(Reason::Rerouted)) {
            return Ok(own);
        }
        let Some(former) = self.find_under_former_name(delivery)? else { return Ok(own) };
        let is_fixable = matches!(former.state.reason, Some(Reason::NoUsername | Reason::Rejected));
        match former.state.status {
            Status::Delivered | Status::Exhausted | Status::Sending if !is_fixable => {
                delivery.id = former.delivery.id;
                delivery.endpoint = former.delivery.endpoint.clone();
                Ok(Some(former))
            }
            Status::Exhausted => Ok(own),
            _ => {
                move_to_successors(self.log, &self.settings.config.endpoints, &former)?;
                self.log.find(delivery.id)
            }
        }
    }

    fn find_under_former_name(&mut self, delivery: &Delivery) -> Result<Option<StoredDelivery>> {
        let (Payload::Event(event), Some(server)) = (&delivery.payload, delivery.server_id())
        else {
            return Ok(None);
        };
        let endpoints = &self.settings.config.endpoints;
        let is_its_name = |name: &Arc<str>| delivery.endpoint.as_ref() == Some(name);
        for name in self.log.names_of(server)?.iter().filter(|name| !is_its_name(name)) {
            let mut former = Delivery::routed(name.clone(), event.clone());
            if endpoints.receiver_of(&former).is_none()
                && let Some(row) = self.log.find_for_server(&mut former)?
                && row.state.reason != Some(Reason::Rerouted)
            {
                let successors =
                    endpoints.successors(event, self.log.protocol_of(&row)?.as_deref());
                if successors.iter().any(|endpoint| is_its_name(&endpoint.name)) {
                    return Ok(Some(row));
                }
            }
        }
        Ok(None)
    }
}

/// Returns false if its own endpoint still takes it, or if no other one lacks it.
pub fn move_to_successors(
    log: &mut Transaction<'_>,
    endpoints: &Endpoints,
    row: &StoredDelivery,
) -> Result<bool> {
    let Payload::Event(event) = &row.delivery.payload else { return Ok(false) };
    if endpoints.receiver_of(&row.delivery).is_some() {
        return Ok(false);
    }
    let mut names = Vec::new();
    for endpoint in endpoints.successors(event, log.protocol_of(row)?.as_deref()) {
        let mut delivery = Delivery::routed(endpoint.name.clone(), event.clone());
        let protocol = Some(endpoint.protocol.name);
        log.assign_name(&endpoint.name, endpoint.server_id.as_deref())?;
        match log.find_for_server(&mut delivery)? {
            None => log.insert(&delivery, protocol, &Transition::stay(State::NEW))?,
            // The server has gone back to a name that it had before.
            Some(earlier) if earlier.state.reason == Some(Reason::Rerouted) => {
                log.update(&earlier, &backlog::next_run(earlier.state))?
            }
            Some(_) => continue,
        };
        names.push(&*endpoint.name);
    }
    if names.is_empty() {
        return Ok(false);
    }
    let words = format!("moved to {}, which its server has now", names.join(" and "));
    // A new run, so that a copy from the old one can never start it again.
    let closed = admission::skip(backlog::next_run(row.state).state, Reason::Rerouted, &words);
    log.update(row, &closed)?;
    if let Some((sequence, _)) = row.delivery.sequence() {
        for step in log.steps_free_to_go(sequence)? {
            log.update(&step, &backlog::wake(step.state))?;
        }
    }
    log.request_backlog_scan();
    Ok(true)
}
