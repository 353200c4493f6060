//! A delivery belongs to a server, whatever its endpoint is called. This finds it under a former name,
//! and moves it to the server's present endpoint.

mod queries;

use std::sync::Arc;

use crate::delivery::{Arrival, Delivery, Payload, Reason, State, Status, backlog};
use crate::endpoint::Endpoints;
use crate::engine::record::{Committed, EngineTransaction, Target};
use crate::store::{Result, StoredDelivery, Transaction};

impl EngineTransaction<'_, '_> {
    /// Tells the log which server has this name now. A name that nobody has stays with its last.
    pub fn assign_name(&mut self, name: &str) -> Result<()> {
        match self.settings.config.endpoints.get(name) {
            Some(endpoint) => self.log.assign_name(endpoint),
            None => Ok(()),
        }
    }

    /// The row that the log has for a message's delivery. `delivery` takes that row's id and name.
    pub fn find_row(
        &mut self,
        delivery: &mut Delivery,
        arrival: Arrival,
    ) -> Result<Option<StoredDelivery>> {
        match self.settings.endpoint(delivery) {
            Some(endpoint) if endpoint.server_id.is_none() => self.log.find(delivery.id),
            _ if delivery.endpoint.is_none() => self.log.find(delivery.id),
            Some(_) if arrival == Arrival::Source => self.find_under_any_name(delivery),
            _ => self.log.find_for_server(delivery),
        }
    }

    /// For a new delivery, whose endpoint may have been renamed since it was routed.
    pub fn follow_rename(&mut self, committed: Committed) -> Result<Committed> {
        if committed.row.state.reason == Some(Reason::NoEndpoint) {
            self.move_to_successors(&committed.row)?;
        }
        Ok(committed)
    }

    /// Returns false if it stays: its own endpoint still takes it, or each successor has the event already.
    pub fn move_to_successors(&mut self, row: &StoredDelivery) -> Result<bool> {
        let endpoints = &self.settings.config.endpoints;
        let Payload::Event(event) = &row.delivery.payload else { return Ok(false) };
        if endpoints.receiver_of(&row.delivery).is_some() {
            return Ok(false);
        }
        let mut names = Vec::new();
        for endpoint in endpoints.successors(event, self.log.protocol_of(row)?.as_deref()) {
            let mut delivery = Delivery::routed(endpoint.name.clone(), event.clone());
            let other = find_under_former_name(self.log, endpoints, &delivery, Some(row.seq))?;
            if other.is_some_and(|other| must_not_go_again(&other.state)) {
                continue;
            }
            match self.log.find_for_server(&mut delivery)? {
                None => self.apply(Target::New(&delivery), backlog::moved_in(None))?,
                // The server has gone back to a name that it had before.
                Some(earlier) if earlier.state.reason == Some(Reason::Rerouted) => {
                    self.apply(&earlier, backlog::moved_in(Some(earlier.state)))?
                }
                Some(_) => continue,
            };
            names.push(&*endpoint.name);
        }
        if names.is_empty() {
            return Ok(false);
        }
        self.apply(row, backlog::moved_out(row.state, &names.join(" and ")))?;
        Ok(true)
    }

    /// Under its own name, or under one that its server had before.
    fn find_under_any_name(&mut self, delivery: &mut Delivery) -> Result<Option<StoredDelivery>> {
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
                self.move_to_successors(&former)?;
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
