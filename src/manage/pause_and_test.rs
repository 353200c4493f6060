//! Pauses, resumes and tests an endpoint.

use std::sync::Arc;

use super::manager::{Manager, Result, no_such_delivery};
use crate::action::{Action, Verb};
use crate::delivery::{Delivery, PauseCause};
use crate::engine::CurrentSettings;
use crate::engine::intake::routing::new_event_id;
use crate::engine::record::{self, EngineTransaction};
use crate::engine::send::attempt;
use crate::error::Refusal;
use crate::store::{DeliveryHistory, Held, Log, Transaction, WritePriority};
use crate::time::UnixMillis;
use crate::transport::Reuse;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PauseChange {
    Pause,
    Resume,
    /// Leaves an operator's pause in place.
    EndAutomaticPause,
}

pub struct Tested {
    pub history: DeliveryHistory,
    /// As it was sent, with secrets masked.
    pub request: String,
}

impl Manager {
    /// Returns false if that changed nothing.
    pub async fn change_pause(&self, name: &str, change: PauseChange) -> Result<bool> {
        let endpoint = self.endpoint(name)?;
        let by = self.author.clone();
        let write = move |tx: &mut Transaction<'_>| {
            tx.assign_name(&endpoint)?;
            tx.copy_before_sending(Held::AllDeliveries);
            match change {
                PauseChange::Pause => tx.pause(&endpoint.name, PauseCause::Operator, &by),
                PauseChange::Resume => tx.resume(&endpoint.name, &by),
                PauseChange::EndAutomaticPause => tx.end_automatic_pause(&endpoint.name, &by),
            }
        };
        let changed = self.write_log(|log| async move { log.write(write).await }).await?;
        if changed {
            let verb = if change == PauseChange::Pause { "paused" } else { "resumed" };
            tracing::info!(endpoint = name, by = self.author.kind(), "{verb}");
        }
        Ok(changed)
    }

    /// One request now, whether or not the endpoint is verified or paused. For a claim, a vote that waits.
    pub async fn test(&self, name: &str) -> Result<Tested> {
        let settings = self.settings()?;
        let endpoint =
            settings.get().config.endpoints.find(name).map_err(Refusal::not_found)?.clone();
        if let Some(flaw) = &endpoint.flaw {
            let what = format!("cannot test endpoints.{name}: {flaw}");
            return Err(Refusal::conflict(what, "give it what it lacks"));
        }
        let server_id = endpoint.server_id.clone();
        let event = endpoint.protocol.test_event(server_id, new_event_id(), UnixMillis::now());
        let delivery = Delivery::routed(endpoint.name.clone(), Arc::new(event));
        let id = delivery.id.to_string();
        let action = self.author.does(Verb::Test).to(name);
        let request = if endpoint.claim_window().is_some() {
            self.commit(move |tx| {
                tx.offer_test(&delivery).and_then(|_| tx.log.record_action(&action))
            })
            .await?;
            String::new()
        } else {
            self.send_test(settings, delivery, action).await?
        };
        let history = self.read_log(move |reader| reader.histories(&id)).await?.pop();
        Ok(Tested { history: history.ok_or_else(no_such_delivery)?, request })
    }

    /// Returns the request as it is shown.
    async fn send_test(
        &self,
        settings: CurrentSettings,
        delivery: Delivery,
        action: Action,
    ) -> Result<String> {
        let manager = self.clone();
        let send = |log: Log| async move {
            let begin = move |tx: &mut EngineTransaction<'_, '_>| {
                tx.log.record_action(&action)?;
                tx.begin_test(&delivery)
            };
            let (begun, _) =
                record::commit(&log, settings.clone(), WritePriority::Normal, begin).await;
            // The test's id is one that we made, so a cluster must have it first.
            let is_copied = manager.wait_until_replicated().await.is_ok();
            let mut request = String::new();
            let shown = Some(&mut request);
            let attempt = if is_copied {
                attempt::make(&begun.settings, &begun.row.delivery, Reuse::Never, shown).await
            } else {
                attempt::not_made("hookhop could not write to PostgreSQL, and sent nothing")
            };
            let settle = move |tx: &mut EngineTransaction<'_, '_>| tx.settle(&begun, &attempt);
            record::commit(&log, settings, WritePriority::Normal, settle).await;
            request
        };
        self.write_log(send).await
    }
}
