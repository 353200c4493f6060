//! Each transaction of a delivery: read what the log says, decide, write.

use std::sync::Arc;

use super::Settings;
use super::attempt::Attempt;
use crate::audit::{PauseCause, Result, StoredDelivery, Transaction};
use crate::delivery::alert::AlertKind;
use crate::delivery::{
    self, Admission, Arrival, AttemptEntry, Delivery, DeliveryId, NextAction, Reason, State,
    Status, Transition, Verdict, reentry,
};

/// What a transaction committed, and what follows from it.
pub struct Committed {
    pub row: StoredDelivery,
    pub next: NextAction,
    pub entries: Vec<AttemptEntry>,
    /// Later steps of the same referral, whose copies are now to be published.
    pub recalled: Vec<StoredDelivery>,
    pub paused_by: Option<PauseCause>,
    /// What the decision was made under. The request uses the same.
    pub settings: Arc<Settings>,
}

impl Committed {
    pub fn alerts(&self) -> impl Iterator<Item = AlertKind> {
        let exhausted = self.entries.iter().any(|entry| entry.status == Status::Exhausted);
        exhausted
            .then_some(AlertKind::Exhausted)
            .into_iter()
            .chain(self.paused_by.map(|_| AlertKind::Paused))
    }
}

pub fn rerouted() -> Admission {
    Admission::Refuse(
        Reason::Rerouted,
        "replayed and read again; its event id finds the deliveries".into(),
    )
}

pub fn no_such_endpoint(delivery: &Delivery) -> Admission {
    Admission::Refuse(
        Reason::NoEndpoint,
        format!(
            "endpoints.{} is not in the config",
            delivery.endpoint.as_deref().unwrap_or_default()
        ),
    )
}

pub fn arrive(
    tx: &mut Transaction<'_>,
    settings: &Arc<Settings>,
    delivery: &Delivery,
    arrival: Arrival,
    admission: &Admission,
) -> Result<Committed> {
    let logged = tx.find(delivery.id)?;
    let kind = |delivery: &Delivery| delivery.event().map(|event| event.kind.clone());
    let body_differs = logged.as_ref().is_some_and(|row| kind(&row.delivery) != kind(delivery));
    let admission = if *admission == Admission::Open {
        recheck(tx, settings, delivery)?
    } else {
        admission.clone()
    };
    let step = delivery::arrive(
        logged.as_ref().map(|row| row.state),
        arrival,
        body_differs,
        &admission,
        &settings.rules(delivery, tx.now),
    );
    let row = match logged {
        None => tx.insert(delivery, &step)?,
        Some(mut row) => {
            if step.state.progress.run > row.state.progress.run
                || (delivery.endpoint.is_none() && !step.entries.is_empty())
            {
                tx.replace_payload(&mut row, delivery)?;
            }
            tx.update(&row, &step)?
        }
    };
    wake_later_steps(tx, settings, row, step)
}

/// A reload or a pause may have come while the delivery waited for its turn.
fn recheck(tx: &Transaction<'_>, settings: &Settings, delivery: &Delivery) -> Result<Admission> {
    let (Some(endpoint), Some(event)) = (settings.endpoint(delivery), delivery.event()) else {
        return Ok(no_such_endpoint(delivery));
    };
    Ok(match endpoint.admission(event) {
        Admission::Open if tx.paused().contains(&endpoint.name) => Admission::Park(Reason::Paused),
        Admission::Open if !tx.unfinished_steps(delivery)?.0.is_empty() => {
            Admission::Park(Reason::AwaitingEarlierEvent)
        }
        admission => admission,
    })
}

/// Starts the one request of `hookhop test`.
pub fn begin_test(
    tx: &mut Transaction<'_>,
    settings: &Settings,
    delivery: &Delivery,
) -> Result<StoredDelivery> {
    tx.insert(
        delivery,
        &Transition::stay(State { one_shot: true, ..State::NEW })
            .send(&settings.rules(delivery, tx.now)),
    )
}

pub fn settle(
    tx: &mut Transaction<'_>,
    settings: &Arc<Settings>,
    row: &StoredDelivery,
    attempt: &Attempt,
) -> Result<Committed> {
    let step = delivery::settle(
        row.state,
        attempt.verdict,
        attempt.detail.clone(),
        &settings.rules(&row.delivery, tx.now),
    );
    let was_counted = step.state.progress.attempts > row.state.progress.attempts;
    let row = tx.update(row, &step)?;
    let mut progress = wake_later_steps(tx, settings, row, step)?;
    if let Some(endpoint) = settings
        .endpoint(&progress.row.delivery)
        .filter(|_| was_counted && !progress.row.state.one_shot)
    {
        let cause = match attempt.verdict {
            Verdict::Gone => Some(PauseCause::Gone),
            _ => endpoint
                .pause_after_failures
                .filter(|limit| tx.consecutive_failures(&endpoint.name) >= *limit)
                .map(|_| PauseCause::Failures),
        };
        if let Some(cause) = cause {
            progress.paused_by = tx.pause(&endpoint.name, cause)?.then_some(cause);
        }
    }
    Ok(progress)
}

/// A finished step of a referral recalls the later ones, in the same commit.
fn wake_later_steps(
    tx: &mut Transaction<'_>,
    settings: &Arc<Settings>,
    row: StoredDelivery,
    step: Transition,
) -> Result<Committed> {
    let mut recalled = Vec::new();
    if step.state.status.is_terminal() && !step.entries.is_empty() {
        let waits_for_it = |later: &StoredDelivery| match later.state.reason {
            Some(Reason::AwaitingEarlierEvent) => true,
            _ => {
                later.state.is_waiting()
                    && !later.state.is_parked()
                    && later.state.status_code == Some(422)
            }
        };
        for later in tx.unfinished_steps(&row.delivery)?.1.into_iter().filter(waits_for_it) {
            recalled.push(tx.update(&later, &reentry::recall(later.state, tx.now))?);
        }
    }
    Ok(Committed {
        row,
        next: step.next,
        entries: step.entries,
        recalled,
        paused_by: None,
        settings: settings.clone(),
    })
}

/// Closes the `too_large` row of a message that has left the held queue and could be read.
pub fn release_held(
    tx: &mut Transaction<'_>,
    settings: &Arc<Settings>,
    id: DeliveryId,
) -> Result<()> {
    if let Some(row) = tx.find(id)?.filter(|row| row.state.reason == Some(Reason::TooLarge)) {
        arrive(tx, settings, &row.delivery, Arrival::Source, &rerouted())?;
    }
    Ok(())
}
