//! A message's path from bytes to ack.

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use super::intake::{self, Intake, Seen, Skip};
use super::ledger::{self, Progress};
use super::traffic::Pass;
use super::{Daemon, attempt, locked, logging, reentry};
use crate::audit::{Haste, Tx};
use crate::broker::{Incoming, Outgoing, OwnQueue, Receipt};
use crate::delivery::ack::{Standing, may_ack};
use crate::delivery::envelope::Envelope;
use crate::delivery::lanes::Use;
use crate::delivery::{
    self, Arrival, DeliveryId, Gate, Next, Payload, Position, Reason, Route, Subject,
};
use crate::event::Raw;
use crate::http::Reuse;
use crate::time::Millis;

/// How many deliveries of one event are worked on at a time.
const FAN_OUT_AT_ONCE: usize = 64;
/// A copy that is early by no more than this, as clocks round, is not worth another hop.
const SLIVER: std::time::Duration = std::time::Duration::from_millis(50);

pub async fn handle(daemon: Arc<Daemon>, message: Incoming, is_ours: bool, receipt: Receipt) {
    let work = Work { daemon: &daemon, receipt: Some(&receipt) };
    let standings = if is_ours && !message.forwarded {
        Box::pin(work.copy(message.raw)).await
    } else {
        work.source(&message).await
    };
    if let Some(permission) = may_ack(&standings) {
        receipt.ack(permission, daemon.log.sync().await);
    }
}

struct Work<'a> {
    daemon: &'a Arc<Daemon>,
    /// `None` for an alert, which no message carries.
    receipt: Option<&'a Receipt>,
}

impl Work<'_> {
    async fn source(&self, message: &Incoming) -> Vec<Standing> {
        let seen = match message.row {
            Some(row) => Seen::As(row),
            None if message.redelivered => Seen::Perhaps,
            None => Seen::Never,
        };
        let (mut standings, outcome) = self.route(&message.raw, seen).await;
        let skipped_as = outcome.as_ref().map(|(subject, _)| subject.id);
        if let Some((subject, gate)) = outcome {
            standings.push(Box::pin(self.deliver(subject, Arrival::Source, Some(gate))).await);
        }
        if message.forwarded {
            let row = message.row.unwrap_or_else(|| DeliveryId::of_unreadable(&message.raw));
            let settings = self.daemon.settings();
            if skipped_as != Some(row) {
                self.daemon.log.write(move |tx| ledger::release_held(tx, &settings, row)).await;
            }
        }
        standings
    }

    /// Works on the message's deliveries. If it lacks any, returns the row to log in their place.
    async fn route(&self, raw: &Raw, seen: Seen) -> (Vec<Standing>, Option<(Subject, Gate)>) {
        let Intake { subjects, deferred, skip } =
            intake::take_in(&self.daemon.settings().config, raw, seen);
        let mut standings = self.fan_out(subjects, deferred).await;
        let Some(Skip { subject, reason, words }) = skip else { return (standings, None) };
        if reason == Reason::TooLarge {
            let held = Outgoing::forward(OwnQueue::Held, raw.clone(), Some(subject.id));
            standings.extend(self.hold(held).await);
        }
        (standings, Some((subject, Gate::Refuse(reason, words))))
    }

    async fn copy(&self, raw: Raw) -> Vec<Standing> {
        let Envelope { position, subject } = match Envelope::open(&raw.bytes) {
            Ok(envelope) => envelope,
            Err(why) => {
                tracing::warn!(
                    "moving a message from the due queue to the held queue: {why}; hint: after an upgrade, run `hookhop replay --held`"
                );
                return self.hold(Outgoing::own(OwnQueue::Held, raw.bytes)).await;
            }
        };
        match &subject.payload {
            Payload::Event(_) => vec![self.deliver(subject, Arrival::Copy(position), None).await],
            Payload::Unrouted { raw, .. } => {
                Box::pin(self.reroute(&raw.clone(), subject, position)).await
            }
        }
    }

    /// A replay of a message that had no endpoint. Its own row is closed last, so a crash repeats
    /// the routing and cannot skip it.
    async fn reroute(&self, raw: &Raw, subject: Subject, position: Position) -> Vec<Standing> {
        let (id, _claim) = (subject.id, self.daemon.claims.take(subject.exclusion_key()).await);
        let logged = self.daemon.log.write(move |tx| tx.find(id)).await;
        let is_surplus = logged.is_some_and(|row| delivery::is_surplus(position, &row.state));
        let (mut standings, outcome) =
            if is_surplus { Default::default() } else { self.route(raw, Seen::As(id)).await };
        if standings.contains(&Standing::Abandoned) {
            return standings;
        }
        let (payload, gate) = outcome.map_or_else(
            || (subject.payload.clone(), ledger::rerouted()),
            |(anew, gate)| (anew.payload, gate),
        );
        standings.push(
            self.advance(Subject { payload, ..subject }, Arrival::Copy(position), Some(gate)).await,
        );
        standings
    }

    async fn hold(&self, message: Outgoing) -> Vec<Standing> {
        let published = self.daemon.publisher.publish(message).await;
        let published = published.inspect_err(|problem| tracing::error!("{problem}"));
        vec![published.map_or(Standing::Abandoned, |_| Standing::Moved)]
    }

    async fn fan_out(&self, subjects: Vec<Subject>, deferred: bool) -> Vec<Standing> {
        let deliver =
            move |subject| self.deliver(subject, Arrival::Source, deferred.then_some(Gate::Defer));
        match <[Subject; 1]>::try_from(subjects) {
            Ok([only]) => vec![deliver(only).await],
            Err(all) => {
                stream::iter(all).map(deliver).buffer_unordered(FAN_OUT_AT_ONCE).collect().await
            }
        }
    }

    async fn deliver(&self, subject: Subject, arrival: Arrival, gate: Option<Gate>) -> Standing {
        let _claim = self.daemon.claims.take(subject.exclusion_key()).await;
        self.advance(subject, arrival, gate).await
    }

    /// Takes a claimed delivery as far as it can go now. `gate` overrides what its endpoint would say.
    async fn advance(&self, subject: Subject, arrival: Arrival, gate: Option<Gate>) -> Standing {
        let daemon = self.daemon;
        let (gate, pass) = match gate {
            Some(gate) => (gate, None),
            None => self.admit(&subject, arrival).await,
        };
        if pass.is_some() {
            tokio::select! {
                biased;
                () = daemon.lease.held() => {}
                () = daemon.reached(super::Phase::Draining) => {}
            }
        }
        if !self.is_wanted() {
            return Standing::Abandoned;
        }

        let settings = daemon.settings();
        let mut progress = self
            .commit(Haste::InOrder, move |tx| {
                ledger::arrive(tx, &settings, &subject, arrival, &gate)
            })
            .await;
        if let Some(pass) = pass.filter(|_| progress.next == Next::Send) {
            progress = self.attempt(progress, pass).await;
        }
        if let Next::Publish(route) = progress.next {
            let dispatch =
                reentry::dispatch_one(&daemon.log, &daemon.publisher, &progress.row, route);
            let step = Box::pin(dispatch).await;
            daemon.metrics.observe(&step.entries);
            progress.row.state = step.state;
            self.note_if_parked(&progress, route);
        }
        if !progress.recalled.is_empty() {
            Box::pin(reentry::dispatch(&daemon.log, &daemon.publisher, &progress.recalled)).await;
        }
        Standing::Logged(progress.row.state)
    }

    fn is_wanted(&self) -> bool {
        self.daemon.is_running() && self.receipt.is_none_or(Receipt::is_ours)
    }

    /// Asks the config, and then waits for a turn in the endpoint's lane.
    async fn admit(&self, subject: &Subject, arrival: Arrival) -> (Gate, Option<Pass>) {
        if let Arrival::Copy(Position { not_before: Some(at), .. }) = arrival {
            match at.since(Millis::now()) {
                early if early > SLIVER => return (Gate::Defer, None),
                early if !early.is_zero() => tokio::time::sleep(early).await,
                _ => {}
            }
        }
        let settings = self.daemon.settings();
        let (Some(endpoint), Some(event)) = (settings.endpoint(subject), subject.event()) else {
            return (ledger::no_such_endpoint(subject), None);
        };
        match endpoint.gate(event) {
            Gate::Open if !self.is_wanted() => (Gate::Defer, None),
            Gate::Open => match self.daemon.traffic.enter(endpoint, subject.id).await {
                Ok(pass) => (Gate::Open, Some(pass)),
                Err(reason) => (Gate::Park(reason), None),
            },
            closed => (closed, None),
        }
    }

    /// The `sending` is committed. Makes the request, and commits its result.
    async fn attempt(&self, progress: Progress, pass: Pass) -> Progress {
        let (mut row, mut reuse) = (progress.row, Reuse::Allowed);
        let mut settings = progress.settings;
        loop {
            let (outcome, used) = if self.daemon.lease.is_held() {
                Box::pin(attempt::make(&settings, &row.subject, reuse)).await
            } else {
                attempt::not_made("hookhop lost its hold on the prefix, and sent nothing")
            };
            // A failure may pause the endpoint, which the next delivery must see.
            let haste = if outcome.is_delivered() { Haste::Yielding } else { Haste::InOrder };
            let settle = move |tx: &mut Tx<'_>| ledger::settle(tx, &settings, &row, &outcome);
            if !matches!(used, Use::None) {
                pass.end(used);
                return self.commit(haste, settle).await;
            }
            let progress = self.commit(haste, settle).await;
            if progress.next != Next::Send {
                return progress;
            }
            (row, settings, reuse) = (progress.row, progress.settings, Reuse::Never);
        }
    }

    async fn commit(
        &self,
        haste: Haste,
        decide: impl Fn(&mut Tx<'_>) -> crate::audit::Result<Progress> + Send + 'static,
    ) -> Progress {
        let progress = self.daemon.log.write_with(haste, decide).await;
        logging::progress(&progress);
        self.daemon.metrics.observe(&progress.entries);
        progress.alerts().for_each(|topic| raise_alert(self.daemon, topic, &progress));
        progress
    }

    fn note_if_parked(&self, progress: &Progress, route: Route) {
        let waits_for_lane = matches!(
            progress.row.state.reason,
            Some(Reason::Paused | Reason::EndpointBusy | Reason::EndpointUnusable)
        );
        let settings = self.daemon.settings();
        let usable = settings.endpoint(&progress.row.subject).filter(|endpoint| {
            progress.row.subject.event().is_some_and(|event| endpoint.gate(event) == Gate::Open)
        });
        if let (Route::Parked, true, Some(endpoint)) = (route, waits_for_lane, usable) {
            self.daemon.traffic.note_backlog(endpoint);
        }
    }
}

fn raise_alert(daemon: &Arc<Daemon>, topic: crate::delivery::alert::Topic, progress: &Progress) {
    let row = &progress.row;
    let Some(alert) = locked(&daemon.alerts).raise(
        topic,
        &row.subject,
        &row.state,
        intake::new_event_id(),
        Millis::now(),
    ) else {
        return;
    };
    let (subjects, owner) =
        (intake::subjects(&daemon.settings().config, &Arc::new(alert)), daemon.clone());
    daemon.take_on(async move {
        Work { daemon: &owner, receipt: None }.fan_out(subjects, true).await;
    });
}
