//! A message's path from bytes to ack.

use std::sync::{Arc, Mutex};

use futures_util::{StreamExt, stream};

use super::claims::Claims;
use super::dispatch::SendPermit;
use super::intake::{self, Intake, QueueRole, Seen, Skip};
use super::lease::Lease;
use super::record::{self, Committed};
use super::{CurrentSettings, Dispatcher, Metrics, Phase, Shutdown, attempt, reentry, report};
use crate::audit::Log;
use crate::audit::{Transaction, WritePriority};
use crate::broker::Publisher;
use crate::broker::{AckHandle, IncomingMessage, OutgoingMessage, OwnQueue};
use crate::delivery::ack::{AckState, may_ack};
use crate::delivery::alert::AlertLimiter;
use crate::delivery::envelope::Envelope;
use crate::delivery::lanes::Use;
use crate::delivery::{
    self, Admission, Arrival, CopyQueue, Delivery, DeliveryId, NextAction, Payload, Progress,
    Reason,
};
use crate::event::RawMessage;
use crate::mutex::locked;
use crate::time::UnixMillis;
use crate::transport::Reuse;

/// How many deliveries of one event are worked on at a time.
const FAN_OUT_AT_ONCE: usize = 64;
/// A copy that is early by no more than this, as clocks round, is not worth another hop.
const EARLY_TOLERANCE: std::time::Duration = std::time::Duration::from_millis(50);

pub struct Pipeline {
    pub settings: CurrentSettings,
    pub log: Log,
    pub publisher: Publisher,
    pub dispatcher: Arc<Dispatcher>,
    pub metrics: Metrics,
    pub lease: Lease,
    pub shutdown: Shutdown,
    pub claims: Claims,
    pub alerts: Mutex<AlertLimiter>,
}

impl Pipeline {
    pub async fn handle(
        self: &Arc<Self>,
        message: IncomingMessage,
        role: QueueRole,
        ack_handle: AckHandle,
    ) {
        let work = Work { pipeline: self, ack_handle: Some(&ack_handle) };
        let ack_states = if role != QueueRole::Source && !message.forwarded {
            Box::pin(work.copy(message.raw)).await
        } else {
            work.source(&message).await
        };
        if let Some(permit) = may_ack(&ack_states) {
            ack_handle.ack(permit, self.log.sync().await);
        }
    }
}

struct Work<'a> {
    pipeline: &'a Arc<Pipeline>,
    /// `None` for an alert, which no message carries.
    ack_handle: Option<&'a AckHandle>,
}

impl Work<'_> {
    async fn source(&self, message: &IncomingMessage) -> Vec<AckState> {
        let seen = match message.row {
            Some(row) => Seen::As(row),
            None if message.redelivered => Seen::Perhaps,
            None => Seen::Never,
        };
        let (mut ack_states, outcome) = self.route(&message.raw, seen).await;
        let skipped_as = outcome.as_ref().map(|(delivery, _)| delivery.id);
        if let Some((delivery, admission)) = outcome {
            ack_states
                .push(Box::pin(self.deliver(delivery, Arrival::Source, Some(admission))).await);
        }
        if message.forwarded {
            let row = message.row.unwrap_or_else(|| DeliveryId::of_unreadable(&message.raw));
            let settings = self.pipeline.settings.get();
            if skipped_as != Some(row) {
                self.pipeline.log.write(move |tx| record::release_held(tx, &settings, row)).await;
            }
        }
        ack_states
    }

    /// Works on the message's deliveries. If it lacks any, returns the row to log in their place.
    async fn route(
        &self,
        raw: &RawMessage,
        seen: Seen,
    ) -> (Vec<AckState>, Option<(Delivery, Admission)>) {
        let Intake { deliveries, deferred, skip } =
            intake::route_message(&self.pipeline.settings.get().config, raw, seen);
        let mut ack_states = self.fan_out(deliveries, deferred).await;
        let Some(Skip { delivery, reason, words }) = skip else { return (ack_states, None) };
        if reason == Reason::TooLarge {
            let held = OutgoingMessage::forward(OwnQueue::Held, raw.clone(), Some(delivery.id));
            ack_states.extend(self.hold(held).await);
        }
        (ack_states, Some((delivery, Admission::Refuse(reason, words))))
    }

    async fn copy(&self, raw: RawMessage) -> Vec<AckState> {
        let Envelope { progress: position, delivery } = match Envelope::open(&raw.bytes) {
            Ok(envelope) => envelope,
            Err(why) => {
                tracing::warn!(
                    "moving a message from the due queue to the held queue: {why}; hint: after an upgrade, run `hookhop replay --held`"
                );
                return self.hold(OutgoingMessage::own(OwnQueue::Held, raw.bytes)).await;
            }
        };
        match &delivery.payload {
            Payload::Event(_) => vec![self.deliver(delivery, Arrival::Copy(position), None).await],
            Payload::Unrouted { raw, .. } => {
                Box::pin(self.reroute(&raw.clone(), delivery, position)).await
            }
        }
    }

    /// A replay of a message that had no endpoint. Its own row is closed last, so a crash repeats
    /// the routing and cannot skip it.
    async fn reroute(
        &self,
        raw: &RawMessage,
        delivery: Delivery,
        position: Progress,
    ) -> Vec<AckState> {
        let id = delivery.id;
        let _claim = self.pipeline.claims.take(delivery.exclusion_key()).await;
        let logged = self.pipeline.log.write(move |tx| tx.find(id)).await;
        let is_surplus = logged.is_some_and(|row| delivery::is_surplus(position, &row.state));
        let (mut ack_states, outcome) =
            if is_surplus { Default::default() } else { self.route(raw, Seen::As(id)).await };
        if ack_states.contains(&AckState::Abandoned) {
            return ack_states;
        }
        let (payload, admission) = outcome.map_or_else(
            || (delivery.payload.clone(), record::rerouted()),
            |(anew, admission)| (anew.payload, admission),
        );
        ack_states.push(
            self.advance(
                Delivery { payload, ..delivery },
                Arrival::Copy(position),
                Some(admission),
            )
            .await,
        );
        ack_states
    }

    async fn hold(&self, message: OutgoingMessage) -> Vec<AckState> {
        let published = self.pipeline.publisher.publish(message).await;
        let published = published.inspect_err(|problem| tracing::error!("{problem}"));
        vec![published.map_or(AckState::Abandoned, |_| AckState::Moved)]
    }

    async fn fan_out(&self, deliveries: Vec<Delivery>, deferred: bool) -> Vec<AckState> {
        let deliver = move |delivery| {
            self.deliver(delivery, Arrival::Source, deferred.then_some(Admission::Defer))
        };
        match <[Delivery; 1]>::try_from(deliveries) {
            Ok([only]) => vec![deliver(only).await],
            Err(all) => {
                stream::iter(all).map(deliver).buffer_unordered(FAN_OUT_AT_ONCE).collect().await
            }
        }
    }

    async fn deliver(
        &self,
        delivery: Delivery,
        arrival: Arrival,
        admission: Option<Admission>,
    ) -> AckState {
        let _claim = self.pipeline.claims.take(delivery.exclusion_key()).await;
        self.advance(delivery, arrival, admission).await
    }

    /// Takes a claimed delivery as far as it can go now. `gate` overrides what its endpoint would say.
    async fn advance(
        &self,
        delivery: Delivery,
        arrival: Arrival,
        admission: Option<Admission>,
    ) -> AckState {
        let pipeline = self.pipeline;
        let (admission, pass) = match admission {
            Some(admission) => (admission, None),
            None => self.admit(&delivery, arrival).await,
        };
        if pass.is_some() {
            tokio::select! {
                biased;
                () = pipeline.lease.held() => {}
                () = pipeline.shutdown.reached(Phase::Draining) => {}
            }
        }
        if !self.is_wanted() {
            return AckState::Abandoned;
        }

        let settings = pipeline.settings.get();
        let mut progress = self
            .commit(WritePriority::Normal, move |tx| {
                record::arrive(tx, &settings, &delivery, arrival, &admission)
            })
            .await;
        if let Some(pass) = pass.filter(|_| progress.next == NextAction::Send) {
            progress = self.attempt(progress, pass).await;
        }
        if let NextAction::Publish(route) = progress.next {
            let dispatch =
                reentry::dispatch_one(&pipeline.log, &pipeline.publisher, &progress.row, route);
            let step = Box::pin(dispatch).await;
            pipeline.metrics.observe(&step.entries);
            progress.row.state = step.state;
            self.note_if_parked(&progress, route);
        }
        if !progress.recalled.is_empty() {
            Box::pin(reentry::dispatch(&pipeline.log, &pipeline.publisher, &progress.recalled))
                .await;
        }
        AckState::Logged(progress.row.state)
    }

    fn is_wanted(&self) -> bool {
        !self.pipeline.shutdown.has_begun() && self.ack_handle.is_none_or(AckHandle::is_ours)
    }

    /// Asks the config, and then waits for a turn in the endpoint's lane.
    async fn admit(
        &self,
        delivery: &Delivery,
        arrival: Arrival,
    ) -> (Admission, Option<SendPermit>) {
        if let Arrival::Copy(Progress { not_before: Some(at), .. }) = arrival {
            match at.since(UnixMillis::now()) {
                early if early > EARLY_TOLERANCE => return (Admission::Defer, None),
                early if !early.is_zero() => tokio::time::sleep(early).await,
                _ => {}
            }
        }
        let settings = self.pipeline.settings.get();
        let (Some(endpoint), Some(event)) = (settings.endpoint(delivery), delivery.event()) else {
            return (record::no_such_endpoint(delivery), None);
        };
        match endpoint.admission(event) {
            Admission::Open if !self.is_wanted() => (Admission::Defer, None),
            Admission::Open => match self.pipeline.dispatcher.enter(endpoint, delivery.id).await {
                Ok(pass) => (Admission::Open, Some(pass)),
                Err(reason) => (Admission::Park(reason), None),
            },
            closed => (closed, None),
        }
    }

    /// The `sending` is committed. Makes the request, and commits its result.
    async fn attempt(&self, progress: Committed, pass: SendPermit) -> Committed {
        let mut row = progress.row;
        let mut reuse = Reuse::Allowed;
        let mut settings = progress.settings;
        loop {
            let outcome = if self.pipeline.lease.is_held() {
                Box::pin(attempt::make(&settings, &row.delivery, reuse)).await
            } else {
                attempt::not_made("hookhop lost its hold on the prefix, and sent nothing")
            };
            let used = outcome.lane_use();
            // A failure may pause the endpoint, which the next delivery must see.
            let priority = if matches!(outcome.verdict, delivery::Verdict::Delivered(_)) {
                WritePriority::Low
            } else {
                WritePriority::Normal
            };
            let settle =
                move |tx: &mut Transaction<'_>| record::settle(tx, &settings, &row, &outcome);
            if !matches!(used, Use::None) {
                pass.end(used);
                return self.commit(priority, settle).await;
            }
            let progress = self.commit(priority, settle).await;
            if progress.next != NextAction::Send {
                return progress;
            }
            row = progress.row;
            settings = progress.settings;
            reuse = Reuse::Never;
        }
    }

    async fn commit(
        &self,
        priority: WritePriority,
        decide: impl Fn(&mut Transaction<'_>) -> crate::audit::Result<Committed> + Send + 'static,
    ) -> Committed {
        let progress = self.pipeline.log.write_with(priority, decide).await;
        report::progress(&progress);
        self.pipeline.metrics.observe(&progress.entries);
        progress.alerts().for_each(|kind| raise_alert(self.pipeline, kind, &progress));
        progress
    }

    fn note_if_parked(&self, progress: &Committed, route: CopyQueue) {
        let waits_for_lane = matches!(
            progress.row.state.reason,
            Some(Reason::Paused | Reason::EndpointBusy | Reason::EndpointUnusable)
        );
        let settings = self.pipeline.settings.get();
        let usable = settings.endpoint(&progress.row.delivery).filter(|endpoint| {
            progress
                .row
                .delivery
                .event()
                .is_some_and(|event| endpoint.admission(event) == Admission::Open)
        });
        if let (CopyQueue::Parked, true, Some(endpoint)) = (route, waits_for_lane, usable) {
            self.pipeline.dispatcher.note_backlog(endpoint);
        }
    }
}

fn raise_alert(
    pipeline: &Arc<Pipeline>,
    kind: crate::delivery::alert::AlertKind,
    progress: &Committed,
) {
    let row = &progress.row;
    let Some(alert) = locked(&pipeline.alerts).raise(
        kind,
        &row.delivery,
        &row.state,
        intake::new_event_id(),
        UnixMillis::now(),
    ) else {
        return;
    };
    let deliveries = intake::deliveries(&pipeline.settings.get().config, &Arc::new(alert));
    let owner = pipeline.clone();
    pipeline.shutdown.spawn(async move {
        Work { pipeline: &owner, ack_handle: None }.fan_out(deliveries, true).await;
    });
}
