//! Replays as the API answers them, and their forecast.

use serde::Serialize;

use super::change::Outcome;
use super::choice::{Page, Purpose};
use super::held_back::{HeldBack, obstacle};
use crate::action::Verb;
use crate::manage::manager::{Manager, Result};
use crate::store::{Filter, Rfc3339};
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
    fn new(outcome: Outcome, next: Option<String>) -> Self {
        Self { replayed: outcome.count, more: next.is_some(), next, held_back: outcome.held_back }
    }
}

impl Manager {
    /// For messages that were moved from the held queue.
    pub async fn record_replay_of_held(&self, count: usize) -> Result<()> {
        self.record(vec![self.author.does(Verb::Replay).counting(count).saying("held messages")])
            .await;
        Ok(())
    }

    pub async fn replay_named(&self, id: String, run: Option<u32>) -> Result<Replayed> {
        Ok(Replayed::new(self.change_named(Purpose::Replay, id, run).await?, None))
    }

    pub async fn replay_page(&self, Page { chosen, next }: Page) -> Result<Replayed> {
        Ok(Replayed::new(self.change(Purpose::Replay, chosen).await?, next))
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
