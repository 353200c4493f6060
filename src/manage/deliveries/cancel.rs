//! Ends deliveries that have not arrived, so that they are never sent.

use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::change::Outcome;
use super::choice::{Choice, Page, Purpose};
use crate::delivery::backlog::ChangeRefusal;
use crate::endpoint::{DefinedIn, Endpoint};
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
        let this = self.clone();
        self.run(async move {
            let endpoint = this.endpoint(&name)?;
            this.remove(name).await?;
            this.cancel_what_waits_for(vec![endpoint]).await
        })
        .await
    }

    /// To be called after their removal, so that nothing new can join what waits.
    pub(in crate::manage) async fn cancel_what_waits_for(
        &self,
        mut removed: Vec<Arc<Endpoint>>,
    ) -> Result<Cancelled> {
        // A config file may define the same name.
        removed.retain(|endpoint| endpoint.source == DefinedIn::Api);
        let waiting = move |reader: &Reader| {
            let only = if let [only] = &removed[..] { Some(only.name.to_string()) } else { None };
            let filter = Filter { endpoint: only, ..Filter::default() };
            let by_name: HashMap<_, _> = removed.iter().map(|it| (&*it.name, it)).collect();
            let mut chosen = Vec::new();
            for found in reader.cancellable(&filter, 0)? {
                let found = found?;
                let endpoint = found.endpoint.as_deref().and_then(|name| by_name.get(name));
                if endpoint.is_some_and(|it| it.serves(found.server_id.as_deref())) {
                    chosen.push(Choice::from(&found));
                }
            }
            Ok(chosen)
        };
        let cancel = async { self.change(Purpose::Cancel, self.read_log(waiting).await?).await };
        cancel.await.map(|outcome| Cancelled::new(&outcome, None)).map_err(|mut refusal| {
            refusal.problem.hint +=
                "; the removal is done, and `hookhop cancel --endpoint NAME` does the rest";
            refusal
        })
    }
}
