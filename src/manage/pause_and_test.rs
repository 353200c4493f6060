//! Pauses, resumes and tests an endpoint.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::manager::{Manager, Result, no_such_delivery};
use crate::action::{Action, Verb};
use crate::config::Secrets;
use crate::delivery::{Delivery, DeliveryId, PauseCause};
use crate::endpoint::Endpoint;
use crate::engine::intake::routing::new_event_id;
use crate::engine::record::{Committer, EngineTransaction};
use crate::engine::send::{attempt, sender};
use crate::error::Refusal;
use crate::store::DeliveryHistory;
use crate::time::UnixMillis;
use crate::transport::Reuse;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum PauseChange {
    Pause,
    Resume,
    /// Leaves an operator's pause in place.
    EndAutomaticPause,
}

/// Which settings a test goes by.
#[derive(Clone, Copy)]
enum Tried {
    Saved,
    Unsaved,
}

#[derive(Serialize, Deserialize)]
pub struct Tested {
    pub id: DeliveryId,
    /// As it was sent, with secrets masked.
    pub request: String,
}

impl Manager {
    /// Returns false if that changed nothing.
    pub async fn change_pause(&self, name: String, change: PauseChange) -> Result<bool> {
        let server_id = self.endpoint(&name)?.server_id.clone();
        self.change_pause_of_name(name, server_id, change).await
    }

    /// For a name in the caller's config files, which a daemon may not have reloaded yet.
    pub async fn change_pause_of_name(
        &self,
        name: String,
        server_id: Option<String>,
        change: PauseChange,
    ) -> Result<bool> {
        // A pause belongs to a server, so the reload would leave it behind.
        if self.endpoint(&name).is_ok_and(|it| it.server_id != server_id) {
            let what = format!("the daemon has another server_id for endpoints.{name}");
            return Err(Refusal::conflict(what, "run `hookhop reload` first; nothing was changed"));
        }
        let endpoint = name.clone();
        let by = self.author.clone();
        let write = move |tx: &mut EngineTransaction<'_, '_>| {
            if tx.settings.config.endpoints.get(&endpoint).is_none() {
                tx.log.give_name_to(&endpoint, server_id.as_deref().unwrap_or_default())?;
            }
            let is_paused = tx.is_paused(&endpoint)?;
            match change {
                PauseChange::Pause => tx.log.pause(&endpoint, PauseCause::Operator, &by),
                _ if !is_paused => Ok(false),
                PauseChange::Resume => tx.log.resume(&endpoint, &by),
                PauseChange::EndAutomaticPause => tx.log.end_automatic_pause(&endpoint, &by),
            }
        };
        let changed = self.commit(write).await?;
        if changed {
            let verb = if change == PauseChange::Pause { "paused" } else { "resumed" };
            tracing::info!(endpoint = name, by = self.author.kind(), "{verb}");
        }
        Ok(changed)
    }

    /// One request now, whether or not the endpoint is verified or paused. For a claim, a vote that waits.
    pub async fn test(&self, name: String) -> Result<Tested> {
        self.test_with(self.endpoint(&name)?, Tried::Saved).await
    }

    /// It is logged, but says nothing of the endpoint as it is saved.
    pub(super) async fn test_unsaved(&self, endpoint: Arc<Endpoint>) -> Result<Tested> {
        self.test_with(endpoint, Tried::Unsaved).await
    }

    async fn test_with(&self, endpoint: Arc<Endpoint>, tried: Tried) -> Result<Tested> {
        let name = endpoint.name.clone();
        if self.config()?.secrets == Secrets::Skip {
            return Err(Refusal::conflict("the daemon has just stopped", "try again"));
        }
        if let Some(flaw) = &endpoint.flaw {
            let what = format!("cannot test endpoints.{name}: {flaw}");
            return Err(Refusal::conflict(what, "give it what it lacks"));
        }
        let server_id = endpoint.server_id.clone();
        let event = endpoint.protocol.test_event(server_id, new_event_id(), UnixMillis::now());
        let delivery = Delivery::routed(endpoint.name.clone(), Arc::new(event));
        let id = delivery.id;
        let action = self.author.does(Verb::Test).to(&name);
        if endpoint.claim_window().is_none() {
            let request = self
                .write_log(|committer| send_test(committer, endpoint, tried, delivery, action))
                .await?;
            return Ok(Tested { id, request });
        }
        self.commit(move |tx| tx.offer_test(&delivery).and_then(|_| tx.log.record_action(&action)))
            .await?;
        Ok(Tested { id, request: String::new() })
    }

    pub async fn history(&self, id: String) -> Result<DeliveryHistory> {
        let found = self.read_log(move |reader| reader.histories(&id)).await?;
        found.into_iter().next().ok_or_else(no_such_delivery)
    }
}

/// Returns the request as it is shown.
async fn send_test(
    committer: Arc<Committer>,
    endpoint: Arc<Endpoint>,
    tried: Tried,
    delivery: Delivery,
    action: Action,
) -> String {
    let _open = committer.dispatcher.tests.token();
    let begun = committer
        .commit(move |tx| tx.log.record_action(&action).and_then(|()| tx.begin_test(&delivery)))
        .await;
    let mut request = String::new();
    // The test's id is one that we made, so a cluster must have it first.
    let attempt = match committer.log.share_or_fail().await {
        Ok(()) => {
            let (http, test) = (&begun.settings.http, &begun.row.delivery);
            sender::make(http, Some(&endpoint), test, Reuse::Never, None, Some(&mut request)).await
        }
        Err(_) => attempt::not_made("hookhop could not write to PostgreSQL, and sent nothing"),
    };
    let settle = move |tx: &mut EngineTransaction<'_, '_>| match tried {
        Tried::Saved => tx.settle(&begun, &attempt).map(drop),
        Tried::Unsaved => tx.settle_unsaved_test(&begun, &attempt),
    };
    committer.commit(settle).await;
    request
}
