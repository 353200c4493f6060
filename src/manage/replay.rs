//! Replays: choosing deliveries by id or by filter, and starting the next run of each.

use serde::Serialize;

use super::in_cluster::may_not_be_saved;
use super::manager::{Manager, Result, no_such_delivery};
use crate::action::{Action, Verb};
use crate::config::Config;
use crate::delivery::backlog::{self, ReplayRefusal};
use crate::delivery::{DeliveryId, Reason, Status};
use crate::engine::record::move_to_successors;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::event::Stage;
use crate::store::{self, Copying, DeliveryRecord, Filter, Held, Transaction};

const REPLAYS_PER_COMMIT: usize = 256;
/// One call of an API replays no more than this, and says when more remain.
const REPLAYS_PER_PAGE: usize = 500;

#[derive(Clone, Copy)]
pub struct ReplayChoice {
    pub id: DeliveryId,
    /// Its status when it was chosen.
    pub seen_as: Status,
    /// For a step of a referral.
    pub stage: Option<Stage>,
}

#[derive(Default)]
pub struct ReplayOutcome {
    pub count: usize,
    pub refused: Vec<(DeliveryId, ReplayRefusal)>,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct Replayed {
    replayed: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

/// `last` was the newest row when the replay began, so that it ends while deliveries keep failing.
#[derive(Clone, Copy)]
pub struct Cursor {
    after: i64,
    last: i64,
}

pub struct ReplayPage {
    pub chosen: Vec<ReplayChoice>,
    next: Option<String>,
}

impl From<&DeliveryRecord> for ReplayChoice {
    fn from(record: &DeliveryRecord) -> Self {
        let stage = record.event.as_deref().and_then(|name| name.parse().ok());
        Self { id: record.id, seen_as: record.status, stage }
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
    pub async fn replay(&self, chosen: Vec<ReplayChoice>) -> Result<ReplayOutcome> {
        self.replay_with_progress(chosen, |_| {}).await
    }

    /// `progress` gets the size of each batch that is done.
    pub async fn replay_with_progress(
        &self,
        mut chosen: Vec<ReplayChoice>,
        progress: impl Fn(usize) + Send + 'static,
    ) -> Result<ReplayOutcome> {
        // A later step waits only for the earlier ones that have started.
        chosen.sort_by_key(|choice| choice.stage.map(|stage| stage as u8));
        // A command may lack the registry's key. Each delivery then stays with its endpoint's name.
        let config = self.config().ok();
        let manager = self.clone();
        let action = self.author.does(Verb::Replay);
        let replay_all = |log: store::Log| async move {
            let mut all = ReplayOutcome::default();
            for (done, batch) in chosen.chunks(REPLAYS_PER_COMMIT).map(<[_]>::to_vec).enumerate() {
                if done > 0
                    && done % Copying::BATCHES_AHEAD == 0
                    && manager.wait_until_copied().await.is_err()
                {
                    return None;
                }
                let size = batch.len();
                let (config, action) = (config.clone(), action.clone());
                let outcome =
                    log.write(move |tx| replay_batch(tx, config.as_deref(), &batch, &action)).await;
                progress(size);
                all.count += outcome.count;
                all.refused.extend(outcome.refused);
            }
            Some(all)
        };
        let outcome = self.write_log(replay_all).await?;
        let outcome =
            outcome.ok_or_else(|| may_not_be_saved(Problem::new("it was cut short", "")))?;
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

    /// The oldest matches after `cursor`.
    pub async fn choose_page(&self, filter: Filter, cursor: Option<Cursor>) -> Result<ReplayPage> {
        self.read_log(move |reader| {
            let Cursor { after, last } =
                cursor.unwrap_or(Cursor { after: 0, last: reader.newest()? });
            let is_in_bounds = |found: &store::Result<DeliveryRecord>| {
                !found.as_ref().is_ok_and(|found| found.seq > last)
            };
            let found = reader.replayable(&filter, after)?.take_while(is_in_bounds);
            let mut found = found.take(REPLAYS_PER_PAGE + 1).collect::<store::Result<Vec<_>>>()?;
            let has_more = found.len() > REPLAYS_PER_PAGE;
            found.truncate(REPLAYS_PER_PAGE);
            let next = found.last().filter(|_| has_more).map(|it| format!("{:x}-{last:x}", it.seq));
            Ok(ReplayPage { chosen: found.iter().map(Into::into).collect(), next })
        })
        .await
    }

    pub async fn replay_page(&self, ReplayPage { chosen, next }: ReplayPage) -> Result<Replayed> {
        Ok(Replayed { replayed: self.replay(chosen).await?.count, more: next.is_some(), next })
    }
}

impl Cursor {
    pub fn parse(text: Option<&str>) -> Result<Option<Self>> {
        let Some(text) = text else { return Ok(None) };
        let number = |digits| i64::from_str_radix(digits, 16).ok();
        let bounds = text.split_once('-').and_then(|(after, last)| number(after).zip(number(last)));
        let hint = "pass the `next` of the last reply, or no cursor";
        let problem = Problem::usage("the cursor is not valid", hint);
        let (after, last) = bounds.ok_or(Refusal::new(RefusalKind::Invalid, problem))?;
        Ok(Some(Self { after, last }))
    }
}

fn replay_batch(
    tx: &mut Transaction<'_>,
    config: Option<&Config>,
    chosen: &[ReplayChoice],
    action: &Action,
) -> store::Result<ReplayOutcome> {
    let mut outcome = ReplayOutcome::default();
    for &ReplayChoice { id, seen_as, .. } in chosen {
        let Some(row) = tx.find(id)? else { continue };
        match backlog::replay(row.state) {
            Ok(_) if row.state.status == Status::Delivered && seen_as != Status::Delivered => {
                outcome.refused.push((id, ReplayRefusal::DeliveredSince));
            }
            Ok(mut change) => {
                if row.delivery.endpoint.as_ref().is_some_and(|name| tx.paused().contains(name)) {
                    change.state.reason = Some(Reason::Paused);
                }
                let endpoints = config.map(|config| &config.endpoints);
                if !endpoints.map_or(Ok(false), |all| move_to_successors(tx, all, &row))? {
                    tx.update(&row, &change)?;
                }
                tx.record_action_on(&row, action)?;
                outcome.count += 1;
            }
            Err(why) => outcome.refused.push((id, why)),
        }
    }
    tx.request_backlog_scan();
    tx.copy_before_sending(Held::AllDeliveries);
    Ok(outcome)
}
