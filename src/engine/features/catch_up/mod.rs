//! The transactions for `catch_up`, which replays what an endpoint is owed once it works again.
//! A failure notes that it has missed something, and the next confirmed success makes a round due.

mod queries;
pub mod rounds;

use std::sync::Arc;

use crate::action::Action;
use crate::delivery::{AttemptEntry, Reason, Status, backlog};
use crate::engine::record::EngineTransaction;
use crate::protocol::votifier_v1::EXPECT_OK;
use crate::store::{Result, StoredDelivery};

/// So that a vote which its receiver always refuses is not sent again after each recovery.
const MAX_CATCH_UPS_EACH: u32 = 2;

/// One pass over what an endpoint is owed.
#[derive(Clone)]
pub struct CatchUpRound {
    /// How many rounds were due when it began. It stands for all of those.
    pub due: i64,
    pub after_seq: i64,
    pub action: Action,
}

pub enum CatchUpStep {
    GoesOnAfter(i64),
    /// The endpoint is paused or cannot be used.
    Waits,
    Ended,
}

impl EngineTransaction<'_, '_> {
    /// For a delivery's new line in the log.
    pub fn note_for_catch_up(&mut self, row: &StoredDelivery, entry: &AttemptEntry) -> Result<()> {
        let endpoint = self.settings.endpoint(&row.delivery);
        let Some(endpoint) = endpoint.filter(|it| it.catch_up().is_some()) else {
            return Ok(());
        };
        let has_failed = match (row.state.status, entry.reason) {
            (Status::Failed, reason) => reason != Some(Reason::Interrupted),
            (_, reason) => reason.is_some_and(|reason| Reason::OWED.contains(&reason)),
        };
        if has_failed {
            return self.log.note_missed(&endpoint.name);
        }
        if entry.status != Status::Delivered {
            return Ok(());
        }
        // It may have begun before the endpoint had `catch_up`.
        if self.log.has_outage(&endpoint.name) {
            self.log.note_missed(&endpoint.name)?;
        }
        // Otherwise all that is owed would follow this vote to whatever has answered.
        let is_proof = entry.reason != Some(Reason::Unconfirmed)
            || endpoint.values.flag(&EXPECT_OK) == Some(false);
        if !is_proof || self.log.catch_ups_of(row)?.began_this_run {
            return Ok(());
        }
        self.log.catch_up_if_missed(&endpoint.name)
    }

    /// The endpoints whose round can go on now, and how many rounds each has due.
    pub fn runnable_catch_ups(&self) -> Result<Vec<(Arc<str>, i64)>> {
        let mut due = self.log.due_catch_ups()?;
        due.retain(|(name, _)| !self.must_wait(name));
        Ok(due)
    }

    /// A replay would send nothing.
    fn must_wait(&self, name: &str) -> bool {
        let endpoint = self.settings.config.endpoints.get(name);
        endpoint.is_some_and(|it| !it.is_usable() || self.log.paused().contains(name))
    }

    /// Replays the next batch of a round.
    pub fn replay_owed(&mut self, name: &str, round: &CatchUpRound) -> Result<CatchUpStep> {
        // If the name has changed hands, this ends the round.
        self.assign_name(name)?;
        let endpoints = &self.settings.config.endpoints;
        let with_span = endpoints.get(name).and_then(|it| Some((it, it.catch_up()?)));
        let is_due = self.log.has_due_catch_up(name)?;
        let Some((endpoint, span)) = with_span.filter(|_| is_due) else {
            return self.log.end_catch_ups(name, round.due).map(|()| CatchUpStep::Ended);
        };
        if self.must_wait(name) {
            return Ok(CatchUpStep::Waits);
        }
        let since = round.action.at - span;
        let since = endpoint.owns_deliveries_since().map_or(since, |made| made.max(since));
        let rows = self.log.owed_after(name, round.after_seq, since)?;
        for row in rows.iter().filter(|row| endpoints.receiver_of(&row.delivery).is_some()) {
            if self.log.catch_ups_of(row)?.count < MAX_CATCH_UPS_EACH
                && let Ok(change) = backlog::replay(row.state)
            {
                self.apply(row, change)?;
                self.log.record_action_on(row, &round.action)?;
            }
        }
        match rows.last() {
            Some(last) => Ok(CatchUpStep::GoesOnAfter(last.seq)),
            None => self.log.end_catch_ups(name, round.due).map(|()| CatchUpStep::Ended),
        }
    }
}
