//! A message's path from bytes to ack: read, wait for a turn, record, send, keep safe, ack.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::intake::direct_to_backlog::Bulk;
use super::intake::routing::QueueRole;
use super::intake::unpack::{Unpacked, Unpacker};
use super::record::{IfBusy, Incoming, Recorded, Recorder, Records};
use super::send::copies::Copies;
use super::send::dispatch::SendPermit;
use super::send::requests::Requests;
use crate::broker::{AckHandle, IncomingMessage, Window};
use crate::delivery::ack::{AckState, may_ack};
use crate::delivery::scheduler::SLOW_AFTER;
use crate::delivery::{Admission, Arrival, NextAction};
use crate::store::WritePriority;

/// How long a message waits for another task that is working on its delivery.
const MAX_WAIT_FOR_OTHER_TASK: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RESULT_POLL_INTERVAL: Duration = Duration::from_millis(500);

pub struct Pipeline {
    pub(super) unpacker: Unpacker,
    pub(super) recorder: Arc<Recorder>,
    pub(super) requests: Arc<Requests>,
    pub(super) copies: Arc<Copies>,
    pub(super) bulk: Bulk,
}

impl Pipeline {
    pub async fn handle(&self, message: IncomingMessage, role: QueueRole, handle: AckHandle) {
        let window = &handle.window;
        let Unpacked { deliveries, ending, mut states, generated_id } =
            self.unpacker.unpack(message, role, window).await;

        let room = self.bulk.room_on_fast_path(deliveries.len());
        if generated_id.is_some() || room.is_none() {
            states.extend(Box::pin(self.bulk.add(deliveries, window)).await);
        } else {
            // A safety copy that turns out to be needed joins the backlog, and waits for no lane.
            let no_lane = (role == QueueRole::Recheck).then_some(Admission::Pend(None));
            let deliver = |incoming| self.deliver(incoming, no_lane.clone(), window);
            states.extend(join_all(deliveries.into_iter().map(deliver)).await);
        }
        if let Some(ending) = ending {
            let incoming = Incoming::from_source(ending.delivery);
            states.push(Box::pin(self.deliver(incoming, Some(ending.admission), window)).await);
        }

        for state in states.iter_mut().filter(|state| !state.is_safe()) {
            Box::pin(self.wait_until_safe(state, window)).await;
        }
        let Some(permit) = may_ack(&states) else { return };
        let synced = self.recorder.log.sync().await;
        if let Some(id) = generated_id.filter(|_| window.is_open()) {
            self.unpacker.generated_ids.forget(&id);
        }
        if role == QueueRole::Source {
            self.recorder.metrics.observe_ack(&states);
        }
        handle.ack(permit, synced);
    }

    /// Takes one delivery as far as its message has to stay. With `decided`, its lane is not asked.
    async fn deliver(
        &self,
        incoming: Incoming,
        decided: Option<Admission>,
        window: &Arc<dyn Window>,
    ) -> AckState {
        let since = Instant::now();
        let recorded = loop {
            let (admission, permit) = match &decided {
                Some(admission) => (admission.clone(), None),
                None => self.wait_for_turn(&incoming).await,
            };
            if self.recorder.shutdown.has_begun() || !window.is_open() {
                return AckState::Abandoned;
            }
            let recorded = self.record(&incoming, admission, since).await;
            match permit.filter(|_| recorded.next == NextAction::Send) {
                Some(permit) => break self.send(recorded, permit, since, window).await,
                None if recorded.next == NextAction::Wait => sleep(POLL_INTERVAL).await,
                None => break recorded,
            }
        };
        let state = self.copies.keep_safe(recorded).await.row.state;
        AckState::Logged { id: incoming.delivery.id, state, copy: incoming.copy() }
    }

    /// Waits a second at most. With no permit, the delivery joins its endpoint's backlog.
    async fn wait_for_turn(&self, incoming: &Incoming) -> (Admission, Option<SendPermit>) {
        let delivery = &incoming.delivery;
        let Some((endpoint, lane)) = self.recorder.settings.get().lane_for(delivery) else {
            return (Admission::Pend(None), None);
        };
        match self.recorder.dispatcher.wait_for_turn(&endpoint, lane, delivery).await {
            Ok(permit) => (Admission::Open, Some(permit)),
            Err(reason) => (Admission::Pend(Some(reason)), None),
        }
    }

    /// Commits what the message means. For a delivery that is to be sent, that is `sending`.
    async fn record(&self, incoming: &Incoming, admission: Admission, since: Instant) -> Recorded {
        let can_wait = since.elapsed() < MAX_WAIT_FOR_OTHER_TASK;
        let if_busy = if can_wait { IfBusy::Wait } else { IfBusy::PublishCopy };
        let size = incoming.delivery.size();
        let incoming = incoming.clone();
        let arrive =
            move |records: &mut Records<'_, '_>| records.arrive(&incoming, &admission, if_busy);
        self.recorder.commit_event(size, WritePriority::Normal, arrive).await
    }

    /// Makes the request and commits its result. A slow one may let go of its message before that.
    async fn send(
        &self,
        recorded: Recorded,
        permit: SendPermit,
        since: Instant,
        window: &Arc<dyn Window>,
    ) -> Recorded {
        let current_message = Incoming {
            arrival: Arrival::Copy(recorded.row.state.progress),
            ..Incoming::from_source(recorded.row.delivery.clone())
        };
        let slow_in = if permit.lane_is_slow { Duration::ZERO } else { SLOW_AFTER };
        let mut sending = Box::pin(self.requests.clone().send(recorded, permit, since.elapsed()));
        let released = async {
            sleep(slow_in).await;
            Box::pin(self.replace_message_when_crowded(&current_message, window)).await
        };
        tokio::select! {
            biased;
            recorded = &mut sending => recorded,
            Some(recorded) = released => {
                self.recorder.shutdown.spawn(self.requests.clone().finish(sending));
                recorded
            }
        }
    }

    /// Gives an open request a safety copy, so that its place in the window can go to another.
    async fn replace_message_when_crowded(
        &self,
        current_message: &Incoming,
        window: &Arc<dyn Window>,
    ) -> Option<Recorded> {
        while !window.is_crowded() {
            sleep(2 * POLL_INTERVAL).await;
        }
        let recorded = self.record(current_message, Admission::Pend(None), Instant::now()).await;
        let recorded = self.copies.keep_safe(recorded).await;
        recorded.row.state.confirmed.then_some(recorded)
    }

    /// If the broker refuses a copy while its request is open, the message stays for the result.
    async fn wait_until_safe(&self, ack_state: &mut AckState, window: &Arc<dyn Window>) {
        while !ack_state.is_safe() && window.is_open() {
            let AckState::Logged { id, state, .. } = ack_state else { return };
            let id = *id;
            sleep(RESULT_POLL_INTERVAL).await;
            let Some(row) = self.recorder.log.write(move |tx| tx.find(id)).await else { return };
            *state = row.state;
        }
    }
}
