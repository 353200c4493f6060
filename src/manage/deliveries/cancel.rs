//! Ends unfinished deliveries, so that they are never sent.

use serde::{Deserialize, Serialize};

use super::change::Outcome;
use super::choice::{Choice, Page, Purpose};
use crate::delivery::backlog::ChangeRefusal;
use crate::manage::manager::{Manager, Result};
use crate::store::{Filter, Reader};

#[derive(Serialize, Deserialize, utoipa::ToSchema)]
pub struct Cancelled {
    pub cancelled: usize,
    /// How many were left because their request is open.
    pub in_flight: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

impl Cancelled {
    fn new(outcome: &Outcome, next: Option<String>) -> Self {
        let in_flight =
            outcome.refused.iter().filter(|(_, why)| *why == ChangeRefusal::CancelInFlight);
        Self { cancelled: outcome.count, in_flight: in_flight.count(), more: next.is_some(), next }
    }
}

impl Manager {
    pub async fn cancel_named(&self, id: String) -> Result<Cancelled> {
        Ok(Cancelled::new(&self.change_named(Purpose::Cancel, id, None).await?, None))
    }

    pub async fn cancel_page(&self, Page { chosen, next }: Page) -> Result<Cancelled> {
        Ok(Cancelled::new(&self.change(Purpose::Cancel, chosen).await?, next))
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
            self.change(Purpose::Cancel, self.read_log(waiting).await?).await
        };
        cancel.await.map(|outcome| Cancelled::new(&outcome, None)).map_err(|mut refusal| {
            refusal.problem.hint +=
                "; the endpoint is removed, and `hookhop cancel --endpoint NAME` does the rest";
            refusal
        })
    }
}
