//! Replays, cancels or confirms the chosen deliveries, in batches.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::choice::{Choice, Purpose};
use super::held_back::{HeldBack, obstacle};
use crate::action::{Action, Author};
use crate::config::Config;
use crate::delivery::backlog::{self, ChangeRefusal};
use crate::delivery::diagnosis::Code;
use crate::delivery::{DeliveryId, Reason, State, Status, Transition};
use crate::engine::record::{Committer, EngineTransaction};
use crate::error::Refusal;
use crate::manage::manager::{Manager, Result, no_such_delivery};
use crate::store::{self, DeliveryRecord, StoredDelivery};
use crate::time::UnixMillis;

pub(super) const DELIVERIES_PER_COMMIT: usize = 256;

#[derive(Default, Serialize, Deserialize)]
pub struct Outcome {
    pub count: usize,
    /// Of a replay's `count`.
    pub held_back: HeldBack,
    pub refused: Vec<(DeliveryId, ChangeRefusal)>,
}

impl Outcome {
    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        self.held_back.merge(other.held_back);
        self.refused.extend(other.refused);
    }
}

impl Manager {
    pub async fn change(&self, purpose: Purpose, mut chosen: Vec<Choice>) -> Result<Outcome> {
        purpose.sort(&mut chosen);
        self.change_sorted(purpose, chosen, UnixMillis::now()).await
    }

    /// `id` is a delivery's or an event's. It is an error if nothing changes. With `run`, a delivery
    /// is replayed only if that is still its run.
    pub(super) async fn change_named(
        &self,
        purpose: Purpose,
        id: String,
        run: Option<u32>,
    ) -> Result<Outcome> {
        let found = self.read_log(move |reader| purpose.named(reader, &id)).await?;
        let choose = |it: &DeliveryRecord| Choice { run: run.unwrap_or(it.run), ..it.into() };
        let outcome = self.change(purpose, found.iter().map(choose).collect()).await?;
        match (outcome.count, outcome.refused.first()) {
            (0, Some((id, why))) => {
                Err(Refusal::conflict(format!("cannot {} {id}", purpose.verb()), why.to_string()))
            }
            (0, None) => Err(no_such_delivery()),
            _ => Ok(outcome),
        }
    }

    /// Changes each that the log still has. Calls with the same `at` are one action in the record.
    pub async fn change_sorted(
        &self,
        purpose: Purpose,
        chosen: Vec<Choice>,
        at: UnixMillis,
    ) -> Result<Outcome> {
        let action = Action { at, ..self.author.does(purpose.verb()) };
        let config = self.config().ok();
        let has_no_daemon = matches!(self.author, Author::Command(_)) && self.engine().is_none();
        if matches!(purpose, Purpose::Cancel) && has_no_daemon {
            // No request is open, whatever a daemon that was killed has left in the log.
            let mut after = Some(0);
            while let Some(seq) = after {
                after = self.commit(move |tx| tx.close_interrupted(seq)).await?;
            }
        }
        self.write_log(|committer| change_in_batches(committer, purpose, chosen, action, config))
            .await
    }
}

async fn change_in_batches(
    committer: Arc<Committer>,
    purpose: Purpose,
    chosen: Vec<Choice>,
    action: Action,
    config: Option<Arc<Config>>,
) -> Outcome {
    let mut all = Outcome::default();
    for (done, batch) in chosen.chunks(DELIVERIES_PER_COMMIT).map(<[_]>::to_vec).enumerate() {
        let (action, config) = (action.clone(), config.clone());
        let changed = committer.commit(move |tx| {
            let mut outcome = Outcome::default();
            for choice in &batch {
                let Some(row) = tx.log.find(choice.id)? else { continue };
                let decided = match purpose {
                    Purpose::Replay => choice.replay(row.state),
                    Purpose::Cancel => choice.cancel(row.state),
                    Purpose::Confirm if row.state.progress.run != choice.run => {
                        Err(ChangeRefusal::ReplayedSince)
                    }
                    Purpose::Confirm => backlog::confirm(row.state),
                };
                match decided {
                    Err(why) => {
                        outcome.refused.push((choice.id, why));
                        continue;
                    }
                    Ok(change) if matches!(purpose, Purpose::Replay) => {
                        outcome.held_back.add(start_next_run(tx, &row, change, config.as_deref())?);
                    }
                    Ok(change) => _ = tx.apply(&row, change)?,
                }
                tx.log.record_action_on(&row, &action)?;
                outcome.count += 1;
            }
            Ok(outcome)
        });
        all.add(changed.await);
        committer.log.keep_pace(done + 1).await;
    }
    all
}

/// Returns what keeps it from being sent now. With no config, that is not known.
fn start_next_run(
    tx: &mut EngineTransaction<'_, '_>,
    row: &StoredDelivery,
    mut change: Transition,
    config: Option<&Config>,
) -> store::Result<Option<Code>> {
    if tx.is_paused(row.delivery.endpoint.as_deref().unwrap_or_default())? {
        change.state.reason = Some(Reason::Paused);
    }
    if !tx.move_to_successors(row)? {
        tx.apply(row, change)?;
    }
    let protocol = tx.log.protocol_of(row)?;
    let is_paused = |name: &str| tx.log.paused().contains(name);
    Ok(config.and_then(|config| obstacle(config, row, protocol.as_deref(), is_paused)))
}

impl Choice {
    /// A vote that has probably arrived must not be listed as one that was never sent.
    fn cancel(&self, now: State) -> std::result::Result<Transition, ChangeRefusal> {
        if now.reason == Some(Reason::InDoubt) && !self.was_unsure {
            return Err(ChangeRefusal::InDoubtSince);
        }
        backlog::cancel(now)
    }

    /// Refuses what its caller might not have chosen, had it seen the delivery as it is now.
    fn replay(&self, now: State) -> std::result::Result<Transition, ChangeRefusal> {
        let change = backlog::replay(now)?;
        let has_changed = now.status != self.seen_as;
        let is_confirmed_since = self.was_unsure && now.reason == Some(Reason::Confirmed);
        if (has_changed && now.status == Status::Delivered) || is_confirmed_since {
            Err(ChangeRefusal::DeliveredSince)
        } else if has_changed && now.is_cancelled() {
            Err(ChangeRefusal::CancelledSince)
        } else if has_changed && now.reason == Some(Reason::InDoubt) {
            Err(ChangeRefusal::InDoubtSince)
        } else if now.progress.run != self.run {
            Err(ChangeRefusal::ReplayedSince)
        } else {
            Ok(change)
        }
    }
}
