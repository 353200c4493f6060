//! A delivery belongs to a server, whatever its endpoint is called. This finds it under a former name,
//! and moves it to the server's present endpoint.

mod queries;

use std::sync::Arc;

use crate::delivery::{Delivery, Payload, Reason, State, Status, backlog};
use crate::endpoint::Endpoints;
use crate::engine::record::EngineTransaction;
use crate::store::{Result, StoredDelivery, Transaction};

impl EngineTransaction<'_, '_> {
    /// The row that a source message's delivery has, under its own name or under a former one.
    /// `delivery` takes that row's id and name.
    pub fn find_under_any_name(
        &mut self,
        delivery: &mut Delivery,
    ) -> Result<Option<StoredDelivery>> {
        let own = self.log.find_for_server(delivery)?;
        if own.as_ref().is_some_and(|row| row.state.reason != Some(Reason::Rerouted)) {
            return Ok(own);
        }
        let endpoints = &self.settings.config.endpoints;
        let Some(former) = find_under_former_name(self.log, endpoints, delivery, None)? else {
            return Ok(own);
        };
        let is_fixable = matches!(former.state.reason, Some(Reason::NoUsername | Reason::Rejected));
        let was_sent =
            matches!(former.state.status, Status::Delivered | Status::Exhausted | Status::Sending);
        match former.state.status {
            _ if former.state.is_cancelled() || (was_sent && !is_fixable) => {
                delivery.id = former.delivery.id;
                delivery.endpoint = former.delivery.endpoint.clone();
                Ok(Some(former))
            }
            Status::Exhausted => Ok(own),
            _ => {
                move_to_successors(self.log, endpoints, &former)?;
                self.log.find(delivery.id)
            }
        }
    }
}

/// The same event's row under a name that the server no longer has for it, and whose job `delivery`'s
/// endpoint does now. `except` is a row that does not count.
fn find_under_former_name(
    log: &mut Transaction<'_>,
    endpoints: &Endpoints,
    delivery: &Delivery,
    except: Option<i64>,
) -> Result<Option<StoredDelivery>> {
    let (Payload::Event(event), Some(server)) = (&delivery.payload, delivery.server_id()) else {
        return Ok(None);
    };
    let is_its_name = |name: &Arc<str>| delivery.endpoint.as_ref() == Some(name);
    let mut found = Vec::new();
    for name in log.names_of(server)?.iter().filter(|name| !is_its_name(name)) {
        let mut former = Delivery::routed(name.clone(), event.clone());
        if endpoints.receiver_of(&former).is_none()
            && let Some(row) = log.find_for_server(&mut former)?
            && row.state.reason != Some(Reason::Rerouted)
            && Some(row.seq) != except
        {
            let successors = endpoints.successors(event, log.protocol_of(&row)?.as_deref());
            if successors.iter().any(|endpoint| is_its_name(&endpoint.name)) {
                found.push(row);
            }
        }
    }
    Ok(found.into_iter().max_by_key(|row| must_not_go_again(&row.state)))
}

fn must_not_go_again(state: &State) -> bool {
    matches!(state.status, Status::Delivered | Status::Sending)
        || state.reason == Some(Reason::InDoubt)
        || state.is_cancelled()
}

/// Returns false if it stays: its own endpoint still takes it, or each successor has the event already.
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
        let other = find_under_former_name(log, endpoints, &delivery, Some(row.seq))?;
        if other.is_some_and(|other| must_not_go_again(&other.state)) {
            continue;
        }
        log.assign_name(endpoint)?;
        match log.find_for_server(&mut delivery)? {
            None => {
                log.insert(&delivery, Some(endpoint.protocol.name), &backlog::moved_in(None))?
            }
            // The server has gone back to a name that it had before.
            Some(earlier) if earlier.state.reason == Some(Reason::Rerouted) => {
                log.update(&earlier, &backlog::moved_in(Some(earlier.state)))?
            }
            Some(_) => continue,
        };
        names.push(&*endpoint.name);
    }
    if names.is_empty() {
        return Ok(false);
    }
    log.update(row, &backlog::moved_out(row.state, &names.join(" and ")))?;
    wake_later_steps(log, row)?;
    Ok(true)
}

/// For a delivery that has just ended with no request. Steps of its referral may have waited for it.
pub fn wake_later_steps(log: &mut Transaction<'_>, ended: &StoredDelivery) -> Result<()> {
    if let Some((sequence, _)) = ended.delivery.sequence() {
        for step in log.steps_free_to_go(sequence)? {
            log.update(&step, &backlog::wake(step.state))?;
        }
    }
    log.request_backlog_scan();
    Ok(())
}
