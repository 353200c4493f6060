//! Moves a delivery whose endpoint is gone, or is another server's, to its server's present one.

use crate::delivery::{Delivery, Payload, Reason, State, Transition, admission, backlog};
use crate::endpoint::Endpoints;
use crate::store::{Result, StoredDelivery, Transaction};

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
