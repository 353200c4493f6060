//! One transaction, and the one way by which every decision reaches the log.

use std::sync::Arc;

use crate::delivery::{
    Admission, AttemptEntry, Delivery, NextAction, PauseCause, Reason, RetryRules, State,
    Transition, backlog, offer,
};
use crate::engine::Settings;
use crate::store::{BacklogNotice, Result, StoredDelivery, Transaction};

pub struct EngineTransaction<'a, 't> {
    pub log: &'a mut Transaction<'t>,
    pub settings: &'a Arc<Settings>,
    pub effects: Effects,
}

/// What the rest of the daemon must hear of, once the transaction has committed.
#[derive(Default)]
pub struct Effects {
    pub attempts: Vec<(StoredDelivery, AttemptEntry)>,
    /// Once for each delivery that has joined a backlog.
    pub grown_backlogs: Vec<Arc<str>>,
    pub notices: Vec<BacklogNotice>,
    /// The delivery whose failure has paused its endpoint.
    pub paused: Option<(StoredDelivery, PauseCause)>,
}

/// A delivery as it was committed, and what to do about it.
pub struct Committed {
    pub row: StoredDelivery,
    pub next: NextAction,
    /// What the decision was made under. The request uses the same.
    pub settings: Arc<Settings>,
    /// It has had an attempt, or waited under earlier settings, so a slip in these must not end it.
    pub has_waited: bool,
}

impl<'a> EngineTransaction<'a, '_> {
    pub fn rules(&self, delivery: &Delivery) -> RetryRules<'a> {
        self.settings.rules(delivery, self.log.now)
    }

    fn protocol(&self, delivery: &Delivery) -> Option<&'static str> {
        self.settings.endpoint(delivery).map(|endpoint| endpoint.protocol.name)
    }

    /// `of_lane` holds unless the config, a pause or an earlier referral step is in the way.
    pub fn admission(&mut self, delivery: &Delivery, of_lane: &Admission) -> Result<Admission> {
        let Some(name) = &delivery.endpoint else {
            // Its endpoint was made after it was routed, and a `replay_since` may have missed it.
            let must_keep = |event| self.settings.config.endpoints.must_keep(event);
            let has_endpoint_now = delivery.event().is_some_and(|event| !must_keep(event));
            return Ok(if has_endpoint_now { Admission::JoinBacklog } else { of_lane.clone() });
        };
        self.assign_name(name)?;
        let of_config = self.settings.admission(delivery);
        if !matches!(of_config, Admission::Open | Admission::Offer(_)) {
            return Ok(of_config);
        }
        if let Some((sequence, stage)) = delivery.sequence()
            && self.log.has_unfinished_step_before(sequence, stage)?
        {
            return Ok(Admission::Wait(Reason::AwaitingEarlierEvent));
        }
        if self.log.paused().contains(name) {
            return Ok(Admission::Wait(Reason::Paused));
        }
        Ok(if of_config == Admission::Open { of_lane.clone() } else { of_config })
    }

    /// Tells the log which server has this name now. A name that nobody has stays with its last.
    pub fn assign_name(&mut self, name: &str) -> Result<()> {
        match self.settings.config.endpoints.get(name) {
            Some(endpoint) => self.log.assign_name(endpoint),
            None => Ok(()),
        }
    }

    pub fn insert(&mut self, delivery: &Delivery, change: Transition) -> Result<Committed> {
        let row = self.log.insert(delivery, self.protocol(delivery), &change)?;
        self.note_effects(None, row, change)
    }

    pub fn update(&mut self, row: &StoredDelivery, change: Transition) -> Result<Committed> {
        let updated = self.log.update(row, &change)?;
        if change.next == NextAction::Send
            && let Some(protocol) = self.protocol(&row.delivery)
        {
            self.log.set_protocol(row, protocol)?;
        }
        self.note_effects(Some(row.state), updated, change)
    }

    /// Puts deliveries into their backlogs, since what they waited for has happened.
    pub fn wake(&mut self, rows: &[StoredDelivery]) -> Result<()> {
        rows.iter().try_for_each(|row| self.update(row, backlog::wake(row.state)).map(drop))
    }

    pub fn announce_backlog(
        &mut self,
        endpoint: &Arc<str>,
        began_as: Option<Reason>,
    ) -> Result<()> {
        self.effects.notices.extend(self.log.announce_backlog(endpoint, began_as)?);
        Ok(())
    }

    fn note_effects(
        &mut self,
        before: Option<State>,
        row: StoredDelivery,
        change: Transition,
    ) -> Result<Committed> {
        if row.state.is_in_backlog() && !before.is_some_and(|state| state.is_in_backlog()) {
            self.effects.grown_backlogs.extend(row.delivery.endpoint.clone());
            // No lane will read this backlog, so maintenance must skip the delivery or set it aside.
            let endpoint = row.delivery.endpoint.as_deref();
            if endpoint.and_then(|name| self.settings.lane_settings(name)).is_none() {
                self.log.request_backlog_scan();
            }
        }
        if row.state.is_on_offer()
            && !before.is_some_and(|state| state.is_on_offer())
            && let Some(endpoint) = &row.delivery.endpoint
        {
            self.log.note_offer_terms(endpoint, self.settings.offer_terms(endpoint))?;
            // All tests have one heart_id, so only the newest waits.
            if row.delivery.event().is_some_and(|event| event.is_test()) {
                for older in
                    self.log.tests_on_offer(endpoint)?.iter().filter(|it| it.seq != row.seq)
                {
                    self.update(
                        older,
                        offer::end_unclaimed(older.state, "a newer test has replaced it"),
                    )?;
                }
            }
        }
        if let Some((sequence, stage)) = row.delivery.sequence() {
            if row.state.status.is_terminal() && !change.entries.is_empty() {
                self.log.note_open_later_steps(sequence, stage)?;
                self.wake(&self.log.steps_refused_as_early(sequence, stage)?)?;
                self.wake(&self.log.steps_free_to_go(sequence)?)?;
            } else if change.next == NextAction::Send {
                // Only one batch of waiting steps is woken at a time, so wake the next.
                self.wake(&self.log.steps_free_to_go(sequence)?)?;
            }
        }
        if let Some(entry) = change.entries.last() {
            self.note_for_catch_up(&row, entry)?;
        }
        self.effects.attempts.extend(change.entries.into_iter().map(|entry| (row.clone(), entry)));
        let has_waited = row.state.has_tried();
        Ok(Committed { row, next: change.next, settings: self.settings.clone(), has_waited })
    }
}
