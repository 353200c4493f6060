//! One transaction on the log, with the settings that its decisions follow.

use std::sync::Arc;

use crate::delivery::{
    Admission, AttemptEntry, Delivery, NextAction, PauseCause, Reason, RetryRules, backlog,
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
    /// Something has changed that concerns more than one lane.
    pub needs_scan: bool,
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

    /// `of_lane` holds unless the settings, a feature or a pause is in the way.
    pub fn admission(&mut self, delivery: &Delivery, of_lane: &Admission) -> Result<Admission> {
        let Some(name) = &delivery.endpoint else {
            // Its endpoint was made after it was routed, and a `replay_since` may have missed it.
            let must_keep = |event| self.settings.config.endpoints.must_keep(event);
            let has_endpoint_now = delivery.event().is_some_and(|event| !must_keep(event));
            return Ok(if has_endpoint_now { Admission::JoinBacklog } else { of_lane.clone() });
        };
        let of_config = self.settings.admission(delivery);
        if of_config.is_refusal() {
            return Ok(of_config);
        }
        if let Some(reason) = self.reason_to_wait(delivery)? {
            return Ok(Admission::Wait(reason));
        }
        if self.is_paused(name)? {
            return Ok(Admission::Wait(Reason::Paused));
        }
        Ok(if of_config == Admission::Open { of_lane.clone() } else { of_config })
    }

    /// A pause belongs to a server, so the log must first know whose this name is.
    pub fn is_paused(&mut self, name: &str) -> Result<bool> {
        self.assign_name(name)?;
        Ok(self.log.paused().contains(name))
    }

    /// Puts deliveries into their backlogs, since what they waited for has happened.
    pub fn wake(&mut self, rows: &[StoredDelivery]) -> Result<()> {
        rows.iter().try_for_each(|row| self.apply(row, backlog::wake(row.state)).map(drop))
    }

    pub fn announce_backlog(
        &mut self,
        endpoint: &Arc<str>,
        began_as: Option<Reason>,
    ) -> Result<()> {
        self.effects.notices.extend(self.log.announce_backlog(endpoint, began_as)?);
        Ok(())
    }
}
