//! Replays: starts the next run of each chosen delivery.

use serde::Serialize;

use super::choice::{Changed, Choice, Outcome, Page};
use crate::action::{Action, Verb};
use crate::config::Config;
use crate::delivery::backlog::{self, ReplayRefusal};
use crate::delivery::{Reason, Status};
use crate::engine::record::move_to_successors;
use crate::error::Refusal;
use crate::manage::manager::{Manager, Result, no_such_delivery};
use crate::store::{DeliveryRecord, StoredDelivery, Transaction};

#[derive(Serialize, utoipa::ToSchema)]
pub struct Replayed {
    replayed: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

/// Which of an event's deliveries a replay by its id takes: not those that have arrived, unless
/// all have.
pub fn needing_replay(mut of_event: Vec<DeliveryRecord>) -> Vec<DeliveryRecord> {
    let needs_it = |delivery: &DeliveryRecord| {
        delivery.status != Status::Delivered && delivery.reason != Some(Reason::Rerouted)
    };
    if of_event.iter().any(needs_it) {
        of_event.retain(needs_it);
    } else if of_event.len() > 1 {
        of_event.retain(|delivery| delivery.status == Status::Delivered);
    }
    of_event
}

impl Manager {
    /// Puts the next run of each delivery that allows it into its backlog, where the daemon finds it.
    pub async fn replay(&self, chosen: Vec<Choice>) -> Result<Outcome<ReplayRefusal>> {
        self.replay_with_progress(chosen, |_| {}).await
    }

    /// `progress` gets the size of each batch that is done.
    pub async fn replay_with_progress(
        &self,
        mut chosen: Vec<Choice>,
        progress: impl Fn(usize) + Send + 'static,
    ) -> Result<Outcome<ReplayRefusal>> {
        // A later step waits only for the earlier ones that have started.
        chosen.sort_by_key(|choice| choice.stage.map(|stage| stage as u8));
        // A command may lack the registry's key. Each delivery then stays with its endpoint's name.
        let config = self.config().ok();
        let action = self.author.does(Verb::Replay);
        let outcome = self
            .change_each(chosen, progress, move |tx, choice, row| {
                start_next_run(tx, config.as_deref(), choice, row, &action)
            })
            .await?;
        tracing::info!(deliveries = outcome.count, "replayed through the API");
        Ok(outcome)
    }

    /// For messages that were moved from the held queue.
    pub async fn record_replay_of_held(&self, count: usize) {
        self.record(vec![self.author.does(Verb::Replay).counting(count).saying("held messages")])
            .await;
    }

    pub async fn replay_one(&self, delivery: &DeliveryRecord) -> Result<Replayed> {
        let outcome = self.replay(vec![delivery.into()]).await?;
        match (outcome.count, outcome.refused.first()) {
            (_, Some((id, why))) => {
                Err(Refusal::conflict(format!("cannot replay {id}"), why.to_string()))
            }
            (0, None) => Err(no_such_delivery()),
            (replayed, None) => Ok(Replayed { replayed, more: false, next: None }),
        }
    }

    pub async fn replay_page(&self, Page { chosen, next }: Page) -> Result<Replayed> {
        Ok(Replayed { replayed: self.replay(chosen).await?.count, more: next.is_some(), next })
    }
}

fn start_next_run(
    tx: &mut Transaction<'_>,
    config: Option<&Config>,
    choice: &Choice,
    row: &StoredDelivery,
    action: &Action,
) -> Changed<ReplayRefusal> {
    let mut change = match backlog::replay(row.state) {
        Ok(change) => change,
        Err(why) => return Ok(Err(why)),
    };
    if row.state.status != choice.seen_as {
        if row.state.status == Status::Delivered {
            return Ok(Err(ReplayRefusal::DeliveredSince));
        } else if row.state.is_cancelled() {
            return Ok(Err(ReplayRefusal::CancelledSince));
        }
    }
    if row.delivery.endpoint.as_ref().is_some_and(|name| tx.paused().contains(name)) {
        change.state.reason = Some(Reason::Paused);
    }
    if !config.map_or(Ok(false), |config| move_to_successors(tx, &config.endpoints, row))? {
        tx.update(row, &change)?;
    }
    tx.record_action_on(row, action).map(Ok)
}
