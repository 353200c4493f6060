//! A message's path from bytes to ack: unpack, wait for a turn, record, send, copy, ack.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep};

use super::intake::direct_to_backlog::DirectToBacklog;
use super::intake::routing::QueueRole;
use super::intake::unpack::Unpacker;
use super::record::{Committed, Committer, EngineTransaction, IfBusy, Incoming};
use super::send::copies::Copies;
use super::send::dispatch::SendPermit;
use super::send::requests::{Origin, Requests};
use crate::broker::{AckHandle, IncomingMessage, Window};
use crate::delivery::ack::{AckState, may_ack};
use crate::delivery::{Admission, Arrival, Delivery, NextAction};
use crate::store::WritePriority;

/// How long a message waits for another task that is working on its delivery.
const MAX_WAIT_FOR_OTHER_TASK: Duration = Duration::from_millis(500);
const POLL_INTERVAL: Duration = Duration::from_millis(50);
const RESULT_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// After this long, a slow request's message is copied and acked if half of the prefetch is in use.
const RELEASE_AFTER: Duration = Duration::from_millis(500);

pub struct Pipeline {
    pub(super) unpacker: Unpacker,
    pub(super) committer: Arc<Committer>,
    pub(super) requests: Arc<Requests>,
    pub(super) copies: Arc<Copies>,
    pub(super) direct: DirectToBacklog,
}

impl Pipeline {
    pub async fn handle(&self, message: IncomingMessage, role: QueueRole, handle: AckHandle) {
        let window = &handle.window;
        let mut unpacked = self.unpacker.unpack(message, role, window).await;
        let deliveries = std::mem::take(&mut unpacked.deliveries);
        let states = &mut unpacked.states;

        if unpacked.goes_straight_to_backlog {
            states.extend(Box::pin(self.direct.add(deliveries, window)).await);
        } else {
            // A safety copy whose row is lost puts its delivery into the backlog, and waits for no lane.
            let decided = (role == QueueRole::Recheck).then_some(Admission::JoinBacklog);
            let deliver = |incoming| self.deliver(incoming, decided.clone(), window);
            states.extend(join_all(deliveries.into_iter().map(deliver)).await);
        }
        if let Some(undeliverable) = unpacked.undeliverable {
            let incoming = Incoming::from_source(undeliverable.delivery);
            states.push(
                Box::pin(self.deliver(incoming, Some(undeliverable.admission), window)).await,
            );
        }

        for state in states.iter_mut().filter(|state| !state.is_safe()) {
            Box::pin(self.wait_until_ackable(state, window)).await;
        }
        let Some(permit) = may_ack(states) else { return };
        let synced = self.committer.log.sync().await;
        if let Some(id) = unpacked.generated_id.filter(|_| window.is_open()) {
            self.unpacker.generated_ids.forget(&id);
        }
        if role == QueueRole::Source {
            self.committer.metrics.observe_ack(states);
        }
        handle.ack(permit, synced);
    }

    /// Works on one delivery until its message may be acked: it has ended, or the broker has a copy.
    /// `decided` takes the place of asking its lane for a turn.
    async fn deliver(
        &self,
        incoming: Incoming,
        decided: Option<Admission>,
        window: &Arc<dyn Window>,
    ) -> AckState {
        let since = Instant::now();
        let mut is_in_log = false;
        let committed = loop {
            let (admission, permit) = match &decided {
                Some(admission) => (admission.clone(), None),
                None => self.wait_for_turn(&incoming.delivery, window).await,
            };
            // Once the log knows the message, a stop lets it finish, or it would come back as a duplicate.
            if (self.committer.tasks.is_closed() && !is_in_log) || !window.is_open() {
                return AckState::Abandoned;
            }
            let priority = permit.as_ref().map_or(WritePriority::Low, |it| it.priority);
            let committed = self.record(&incoming, admission, since, priority).await;
            is_in_log = true;
            match permit.filter(|_| committed.next == NextAction::Send) {
                Some(permit) => break self.send(committed, permit, since, window).await,
                None if committed.next == NextAction::Wait => sleep(POLL_INTERVAL).await,
                None => break committed,
            }
        };
        let row = self.copies.publish_copy_if_needed(committed).await.row;
        AckState::Logged { id: row.delivery.id, state: row.state, copy: incoming.copy() }
    }

    /// Waits a second at most. With no permit, the delivery joins its endpoint's backlog.
    async fn wait_for_turn(
        &self,
        delivery: &Delivery,
        window: &Arc<dyn Window>,
    ) -> (Admission, Option<SendPermit>) {
        let Some((endpoint, lane)) = self.committer.settings.get().lane_for(delivery) else {
            return (Admission::JoinBacklog, None);
        };
        match self.committer.dispatcher.turn(&endpoint, lane, delivery, window).await {
            Ok(permit) => (Admission::Open, Some(permit)),
            // It joins the backlog too, and its row says why.
            Err(reason) => (Admission::Wait(reason), None),
        }
    }

    /// Commits what the message means. For a delivery that is to be sent, that is `sending`.
    async fn record(
        &self,
        incoming: &Incoming,
        admission: Admission,
        since: Instant,
        priority: WritePriority,
    ) -> Committed {
        let can_wait = since.elapsed() < MAX_WAIT_FOR_OTHER_TASK;
        let if_busy = if can_wait { IfBusy::Wait } else { IfBusy::PublishCopy };
        let size = incoming.delivery.size();
        let incoming = incoming.clone();
        let arrive =
            move |tx: &mut EngineTransaction<'_, '_>| tx.arrive(&incoming, &admission, if_busy);
        self.committer.commit_event(size, priority, arrive).await
    }

    /// Makes the request and commits its result. A slow one's message may be acked sooner.
    async fn send(
        &self,
        committed: Committed,
        permit: SendPermit,
        since: Instant,
        window: &Arc<dyn Window>,
    ) -> Committed {
        let current_message = Incoming {
            arrival: Arrival::Copy(committed.row.state.progress),
            ..Incoming::from_source(committed.row.delivery.clone())
        };
        let release_in = if permit.lane_is_slow { Duration::ZERO } else { RELEASE_AFTER };
        let mut sending = Box::pin(self.requests.clone().send(
            committed,
            permit,
            since.elapsed(),
            Origin::Message,
        ));
        let released = async {
            sleep(release_in).await;
            Box::pin(self.release_message_when_crowded(&current_message, window)).await
        };
        tokio::select! {
            biased;
            committed = &mut sending => committed,
            Some(committed) = released => {
                self.committer.tasks.spawn(self.requests.clone().finish(sending));
                committed
            }
        }
    }

    /// Gives an open request a safety copy, so that its place in the window can go to another.
    async fn release_message_when_crowded(
        &self,
        current_message: &Incoming,
        window: &Arc<dyn Window>,
    ) -> Option<Committed> {
        while !window.is_crowded() {
            sleep(2 * POLL_INTERVAL).await;
        }
        let committed = self
            .record(current_message, Admission::JoinBacklog, Instant::now(), WritePriority::Low)
            .await;
        let committed = self.copies.publish_copy_if_needed(committed).await;
        committed.row.state.confirmed.then_some(committed)
    }

    /// If the broker refuses a copy while its request is open, the message stays for the result.
    async fn wait_until_ackable(&self, ack_state: &mut AckState, window: &Arc<dyn Window>) {
        while !ack_state.is_safe() && window.is_open() {
            let AckState::Logged { id, state, .. } = ack_state else { return };
            let id = *id;
            sleep(RESULT_POLL_INTERVAL).await;
            let Some(row) = self.committer.log.write(move |tx| tx.find(id)).await else { return };
            *state = row.state;
        }
    }
}
