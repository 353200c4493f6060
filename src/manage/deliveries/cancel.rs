//! Ends unfinished deliveries, so that they are never sent.

use std::cmp::Reverse;

use serde::Serialize;

use super::choice::{Choice, Outcome, Page, Purpose};
use crate::action::Verb;
use crate::delivery::backlog::{self, CancelRefusal};
use crate::engine::features::handover::wake_later_steps;
use crate::error::Refusal;
use crate::manage::manager::{Manager, Result, no_such_delivery};
use crate::store::{self, Filter, Reader};

#[derive(Serialize, utoipa::ToSchema)]
pub struct Cancelled {
    pub cancelled: usize,
    /// How many were left because their request is open.
    pub in_flight: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

impl Cancelled {
    fn new(outcome: &Outcome<CancelRefusal>, next: Option<String>) -> Self {
        let in_flight = outcome.refused.iter().filter(|(_, why)| *why == CancelRefusal::InFlight);
        Self { cancelled: outcome.count, in_flight: in_flight.count(), more: next.is_some(), next }
    }
}

/// Which deliveries a cancellation by this id takes. Of an event's, it leaves out those that have
/// ended, unless all have.
pub fn named(reader: &Reader, id: &str) -> store::Result<Vec<store::DeliveryRecord>> {
    let mut found = reader.named(id)?;
    if found.iter().any(|delivery| !delivery.status.is_terminal()) {
        found.retain(|delivery| !delivery.status.is_terminal());
    }
    Ok(found)
}

impl Manager {
    /// `progress` gets the size of each batch that is done.
    pub async fn cancel(
        &self,
        mut chosen: Vec<Choice>,
        progress: impl Fn(usize) + Send + 'static,
    ) -> Result<Outcome<CancelRefusal>> {
        // Else the end of an earlier step would let a later one go out.
        chosen.sort_by_key(|choice| Reverse(choice.stage.map(|stage| stage as u8)));
        let action = self.author.does(Verb::Cancel);
        self.change_each(chosen, progress, move |tx, _, row| match backlog::cancel(row.state) {
            Ok(change) => {
                tx.update(row, &change)?;
                wake_later_steps(tx, row)?;
                tx.record_action_on(row, &action).map(|()| Ok(None))
            }
            Err(why) => Ok(Err(why)),
        })
        .await
    }

    /// `id` is a delivery's or an event's.
    pub async fn cancel_named(&self, id: String) -> Result<Cancelled> {
        let found = self.read_log(move |reader| named(reader, &id)).await?;
        let outcome = self.cancel(found.iter().map(Into::into).collect(), |_| {}).await?;
        match (outcome.count, outcome.refused.first()) {
            (0, Some((id, why))) => {
                Err(Refusal::conflict(format!("cannot cancel {id}"), why.to_string()))
            }
            (0, None) => Err(no_such_delivery()),
            _ => Ok(Cancelled::new(&outcome, None)),
        }
    }

    pub async fn cancel_page(&self, Page { chosen, next }: Page) -> Result<Cancelled> {
        Ok(Cancelled::new(&self.cancel(chosen, |_| {}).await?, next))
    }

    /// It does both even if the caller hangs up.
    pub async fn remove_and_cancel(&self, name: String) -> Result<Cancelled> {
        self.run(self.clone().remove_then_cancel(name)).await
    }

    /// In this order, so that nothing new can join what waits for the endpoint.
    async fn remove_then_cancel(self, name: String) -> Result<Cancelled> {
        let server_id = self.endpoint(&name)?.server_id.clone();
        self.remove(name.clone()).await?;
        let filter = Filter { endpoint: Some(name), server_id, ..Filter::default() };
        let cancel = async {
            let waiting = move |reader: &Reader| {
                Purpose::Cancel
                    .matches(reader, &filter, 0)?
                    .map(|it| Ok(Choice::from(&it?)))
                    .collect()
            };
            self.cancel(self.read_log(waiting).await?, |_| {}).await
        };
        cancel.await.map(|outcome| Cancelled::new(&outcome, None)).map_err(|mut refusal| {
            refusal.problem.hint +=
                "; the endpoint is removed, and `hookhop cancel --endpoint NAME` does the rest";
            refusal
        })
    }
}
