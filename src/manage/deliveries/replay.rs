//! Replays: starts the next run of each chosen delivery.

use serde::Serialize;

use super::choice::{Changed, Choice, Outcome, Page};
use super::held_back::{HeldBack, obstacle};
use crate::action::{Action, Verb};
use crate::config::Config;
use crate::delivery::backlog::{self, ReplayRefusal};
use crate::delivery::{Reason, State, Status};
use crate::engine::features::handover::move_to_successors;
use crate::error::Refusal;
use crate::manage::manager::{Manager, Result, no_such_delivery};
use crate::store::{DeliveryRecord, Filter, Rfc3339, StoredDelivery, Transaction};
use crate::time::UnixMillis;

#[derive(Serialize, utoipa::ToSchema)]
pub struct Replayed {
    replayed: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
    /// Those of `replayed` that cannot be sent now. Absent if there are none.
    #[serde(skip_serializing_if = "HeldBack::is_empty")]
    held_back: HeldBack,
}

/// What a replay would do.
#[derive(Serialize, utoipa::ToSchema)]
pub struct Forecast {
    count: usize,
    /// As `until` and `ended_until`, it keeps a replay to what was counted.
    counted_until: Rfc3339,
    /// Absent if there are none.
    #[serde(skip_serializing_if = "HeldBack::is_empty")]
    held_back: HeldBack,
    /// For a search by a part of a name: the first 20 players that it takes.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    players: Vec<String>,
}

const MAX_PLAYERS_NAMED: usize = 20;

impl Replayed {
    fn new(outcome: Outcome<ReplayRefusal>, next: Option<String>) -> Self {
        Self { replayed: outcome.count, more: next.is_some(), next, held_back: outcome.held_back }
    }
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

    /// With `run`, it is refused unless that is still the delivery's run.
    pub async fn replay_one(
        &self,
        delivery: &DeliveryRecord,
        run: Option<u32>,
    ) -> Result<Replayed> {
        let choice = Choice { run: run.unwrap_or(delivery.run), ..delivery.into() };
        let outcome = self.replay(vec![choice]).await?;
        match (outcome.count, outcome.refused.first()) {
            (_, Some((id, why))) => {
                Err(Refusal::conflict(format!("cannot replay {id}"), why.to_string()))
            }
            (0, None) => Err(no_such_delivery()),
            (_, None) => Ok(Replayed::new(outcome, None)),
        }
    }

    pub async fn replay_page(&self, Page { chosen, next }: Page) -> Result<Replayed> {
        Ok(Replayed::new(self.replay(chosen).await?, next))
    }

    pub async fn forecast_replay(&self, filter: Filter) -> Result<Forecast> {
        let config = self.config()?;
        self.read_log(move |reader| {
            let endpoints = reader.endpoints()?;
            let is_paused =
                |name: &str| endpoints.get(name).is_some_and(|it| it.paused_by.is_some());
            let is_search = filter.search.is_some() || filter.find.is_some();
            let counted_until = Rfc3339(UnixMillis::now());
            let mut forecast = Forecast {
                count: 0,
                counted_until,
                held_back: HeldBack::default(),
                players: Vec::new(),
            };
            for record in reader.replayable(&filter, 0)? {
                let record = record?;
                let Some(row) = reader.row(record.seq)? else { continue };
                forecast.count += 1;
                let protocol = record.protocol.as_deref();
                forecast.held_back.add(obstacle(&config, &row, protocol, is_paused));
                let players = &mut forecast.players;
                if is_search && players.len() < MAX_PLAYERS_NAMED {
                    players.extend(record.username.filter(|name| !players.contains(name)));
                }
            }
            Ok(forecast)
        })
        .await
    }
}

/// Refuses what its caller might not have chosen, had it seen the delivery as it is now.
fn check_unchanged(choice: &Choice, now: &State) -> std::result::Result<(), ReplayRefusal> {
    let has_changed = now.status != choice.seen_as;
    if has_changed && now.status == Status::Delivered {
        Err(ReplayRefusal::DeliveredSince)
    } else if has_changed && now.is_cancelled() {
        Err(ReplayRefusal::CancelledSince)
    } else if has_changed && now.reason == Some(Reason::InDoubt) {
        Err(ReplayRefusal::InDoubtSince)
    } else if now.progress.run != choice.run {
        Err(ReplayRefusal::ReplayedSince)
    } else {
        Ok(())
    }
}

fn start_next_run(
    tx: &mut Transaction<'_>,
    config: Option<&Config>,
    choice: &Choice,
    row: &StoredDelivery,
    action: &Action,
) -> Changed<ReplayRefusal> {
    let checked = |change| check_unchanged(choice, &row.state).map(|()| change);
    let mut change = match backlog::replay(row.state).and_then(checked) {
        Ok(change) => change,
        Err(why) => return Ok(Err(why)),
    };
    if row.delivery.endpoint.as_ref().is_some_and(|name| tx.paused().contains(name)) {
        change.state.reason = Some(Reason::Paused);
    }
    if !config.map_or(Ok(false), |config| move_to_successors(tx, &config.endpoints, row))? {
        tx.update(row, &change)?;
    }
    tx.record_action_on(row, action)?;
    let protocol = tx.protocol_of(row)?;
    let is_paused = |name: &str| tx.paused().contains(name);
    Ok(Ok(config.and_then(|config| obstacle(config, row, protocol.as_deref(), is_paused))))
}
