//! Each transaction of a delivery: read what the log says, decide, write.

use std::sync::Arc;

use super::Settings;
use crate::audit::{Pauser, Result, Row, Tx};
use crate::delivery::alert::Topic;
use crate::delivery::{
    self, Arrival, DeliveryId, Ending, Entry, Gate, Next, Outcome, Reason, State, Status, Step,
    Subject, Verdict, reentry,
};

/// What a transaction committed, and what follows from it.
pub struct Progress {
    pub row: Row,
    pub next: Next,
    pub entries: Vec<Entry>,
    /// Later steps of the same referral, whose copies are now to be published.
    pub recalled: Vec<Row>,
    pub paused_by: Option<Pauser>,
    /// What the decision was made under. The request uses the same.
    pub settings: Arc<Settings>,
}

impl Progress {
    pub fn alerts(&self) -> impl Iterator<Item = Topic> {
        let exhausted = self.entries.iter().any(|entry| entry.status == Status::Exhausted);
        exhausted
            .then_some(Topic::Exhausted)
            .into_iter()
            .chain(self.paused_by.map(|_| Topic::Paused))
    }
}

pub fn rerouted() -> Gate {
    Gate::Refuse(
        Reason::Rerouted,
        "replayed and read again; its event id finds the deliveries".into(),
    )
}

pub fn no_such_endpoint(subject: &Subject) -> Gate {
    Gate::Refuse(
        Reason::NoEndpoint,
        format!(
            "endpoints.{} is not in the config",
            subject.endpoint.as_deref().unwrap_or_default()
        ),
    )
}

pub fn arrive(
    tx: &mut Tx<'_>,
    settings: &Arc<Settings>,
    subject: &Subject,
    arrival: Arrival,
    gate: &Gate,
) -> Result<Progress> {
    let logged = tx.find(subject.id)?;
    let kind = |subject: &Subject| subject.event().map(|event| event.kind.clone());
    let body_differs = logged.as_ref().is_some_and(|row| kind(&row.subject) != kind(subject));
    let gate = if *gate == Gate::Open { recheck(tx, settings, subject)? } else { gate.clone() };
    let step = delivery::arrive(
        logged.as_ref().map(|row| row.state),
        arrival,
        body_differs,
        &gate,
        &settings.rules(subject, tx.now),
    );
    let row = match logged {
        None => tx.insert(subject, &step)?,
        Some(mut row) => {
            if step.state.position.run > row.state.position.run
                || (subject.endpoint.is_none() && !step.entries.is_empty())
            {
                tx.replace_payload(&mut row, subject)?;
            }
            tx.update(&row, &step)?
        }
    };
    conclude(tx, settings, row, step)
}

/// A reload or a pause may have come while the delivery waited for its turn.
fn recheck(tx: &Tx<'_>, settings: &Settings, subject: &Subject) -> Result<Gate> {
    let (Some(endpoint), Some(event)) = (settings.endpoint(subject), subject.event()) else {
        return Ok(no_such_endpoint(subject));
    };
    Ok(match endpoint.gate(event) {
        Gate::Open if tx.paused().contains(&endpoint.name) => Gate::Park(Reason::Paused),
        Gate::Open if !tx.unfinished_steps(subject)?.0.is_empty() => {
            Gate::Park(Reason::AwaitingEarlierEvent)
        }
        gate => gate,
    })
}

/// Starts the one request of `hookhop test`.
pub fn begin_test(tx: &mut Tx<'_>, settings: &Settings, subject: &Subject) -> Result<Row> {
    tx.insert(
        subject,
        &Step::stay(State { one_shot: true, ..State::NEW }).send(&settings.rules(subject, tx.now)),
    )
}

pub fn settle(
    tx: &mut Tx<'_>,
    settings: &Arc<Settings>,
    row: &Row,
    outcome: &Outcome,
) -> Result<Progress> {
    let step = delivery::settle(row.state, outcome, &settings.rules(&row.subject, tx.now));
    let was_counted = step.state.position.attempts > row.state.position.attempts;
    let row = tx.update(row, &step)?;
    let mut progress = conclude(tx, settings, row, step)?;
    if let Some(endpoint) = settings
        .endpoint(&progress.row.subject)
        .filter(|_| was_counted && !progress.row.state.one_shot)
    {
        let pauser = match outcome.ending {
            Ending::Replied { verdict: Verdict::Gone, .. } => Some(Pauser::Gone),
            _ => endpoint
                .pause_after_failures
                .filter(|limit| tx.consecutive_failures(&endpoint.name) >= *limit)
                .map(|_| Pauser::Failures),
        };
        if let Some(pauser) = pauser {
            progress.paused_by = tx.pause(&endpoint.name, pauser)?.then_some(pauser);
        }
    }
    Ok(progress)
}

/// A finished step of a referral recalls the later ones, in the same commit.
fn conclude(tx: &mut Tx<'_>, settings: &Arc<Settings>, row: Row, step: Step) -> Result<Progress> {
    let mut recalled = Vec::new();
    if step.state.status.is_terminal() && !step.entries.is_empty() {
        let waits_for_it = |later: &Row| match later.state.reason {
            Some(Reason::AwaitingEarlierEvent) => true,
            _ => {
                later.state.is_waiting()
                    && !later.state.is_parked()
                    && later.state.status_code == Some(422)
            }
        };
        for later in tx.unfinished_steps(&row.subject)?.1.into_iter().filter(waits_for_it) {
            recalled.push(tx.update(&later, &reentry::recall(later.state, tx.now))?);
        }
    }
    Ok(Progress {
        row,
        next: step.next,
        entries: step.entries,
        recalled,
        paused_by: None,
        settings: settings.clone(),
    })
}

/// Closes the `too_large` row of a message that has left the held queue and could be read.
pub fn release_held(tx: &mut Tx<'_>, settings: &Arc<Settings>, id: DeliveryId) -> Result<()> {
    if let Some(row) = tx.find(id)?.filter(|row| row.state.reason == Some(Reason::TooLarge)) {
        arrive(tx, settings, &row.subject, Arrival::Source, &rerouted())?;
    }
    Ok(())
}
