//! Turns a message from any of our queues into the deliveries in it.

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};

use super::generated_ids::{GeneratedId, GeneratedIds};
use super::held::{self, UndeliverableRow};
use super::routing::{self, QueueRole, Receipt};
use crate::broker::{IncomingMessage, Publisher, Window};
use crate::delivery::ack::AckState;
use crate::delivery::envelope::Envelope;
use crate::delivery::{Arrival, DeliveryId};
use crate::engine::record::{Committer, Incoming};
use crate::event::RawMessage;

/// An event for up to this many endpoints never waits for room.
const NARROW_FAN_OUT: usize = 8;
/// The deliveries of wider events that may be in memory together. One event takes half of them at most.
pub const MAX_UNPACKED_DELIVERIES: usize = 16_384;
/// Past this many, a wide event takes less memory in its backlogs than waiting for its lanes.
const MAX_WAITING_FOR_LANES: usize = 4096;

pub struct Unpacker {
    pub committer: Arc<Committer>,
    pub publisher: Publisher,
    pub generated_ids: GeneratedIds,
    pub room: Semaphore,
}

#[derive(Default)]
pub struct Unpacked<'a> {
    pub deliveries: Vec<Incoming>,
    /// The row that keeps a message which lacks an endpoint, or could not be read.
    pub undeliverable: Option<UndeliverableRow>,
    /// What has been settled already.
    pub states: Vec<AckState>,
    pub generated_id: Option<GeneratedId>,
    pub goes_straight_to_backlog: bool,
    /// To be kept for as long as the deliveries are.
    pub _room: Option<SemaphorePermit<'a>>,
}

impl Unpacker {
    pub async fn unpack(
        &self,
        message: IncomingMessage,
        role: QueueRole,
        window: &Arc<dyn Window>,
    ) -> Unpacked<'_> {
        if role == QueueRole::Source || message.forwarded {
            self.source_message(message, window).await
        } else {
            self.copy(message.raw).await
        }
    }

    async fn source_message(
        &self,
        message: IncomingMessage,
        window: &Arc<dyn Window>,
    ) -> Unpacked<'_> {
        let receipt = match message.row {
            Some(row) => Receipt::ReplayOf(row),
            None if message.redelivered => Receipt::Redelivery,
            None => Receipt::First,
        };
        let mut generated_id = None;
        let generate_id = || match receipt {
            // The same each time, so that a replay that is cut short and repeated makes one event.
            Receipt::ReplayOf(row) => row.as_event_id(),
            _ => generated_id.insert(self.generated_ids.id_for(&message, window)).id.clone(),
        };
        let config = self.committer.settings.get().config.clone();
        let routed = routing::route(&config, &message.raw, receipt, generate_id);
        let mut room = None;
        if routed.endpoints > NARROW_FAN_OUT {
            let wanted = routed.endpoints.min(MAX_UNPACKED_DELIVERIES / 2);
            room = Box::pin(self.room.acquire_many(wanted as u32)).await.ok();
            if self.committer.tasks.is_closed() || !window.is_open() {
                return Unpacked { states: vec![AckState::Abandoned], ..Unpacked::default() };
            }
        }
        let deliveries = routed.deliveries(&config);
        if message.forwarded {
            let row = message.row.unwrap_or_else(|| DeliveryId::of_unreadable(&message.raw));
            if routed.skip.as_ref().is_none_or(|skip| skip.delivery.id != row) {
                Box::pin(self.committer.commit(move |tx| tx.release_held(row))).await;
            }
        }
        let undeliverable = match routed.skip {
            Some(skip) if config.dry_run => Some(skip.into()),
            Some(skip) => Some(Box::pin(held::skipped(&self.publisher, skip, message.raw)).await),
            None => None,
        };
        let redelivered = generated_id.as_ref().is_some_and(|id| id.may_be_second);
        let incoming = |delivery| Incoming { delivery, arrival: Arrival::Source, redelivered };
        let deliveries = deliveries.into_iter().map(incoming).collect();
        let in_memory = MAX_UNPACKED_DELIVERIES - self.room.available_permits();
        let is_short_of_memory = room.is_some() && in_memory > MAX_WAITING_FOR_LANES;
        let goes_straight_to_backlog = generated_id.is_some() || is_short_of_memory;
        Unpacked {
            deliveries,
            undeliverable,
            states: Vec::new(),
            generated_id,
            goes_straight_to_backlog,
            _room: room,
        }
    }

    async fn copy(&self, raw: RawMessage) -> Unpacked<'_> {
        let mut unpacked = Unpacked::default();
        match Envelope::open(&raw.bytes) {
            Ok(Envelope { progress, delivery }) => {
                let arrival = Arrival::Copy(progress);
                unpacked.deliveries.push(Incoming { delivery, arrival, redelivered: false });
            }
            Err(why) => match Box::pin(held::foreign(&self.publisher, raw, &why)).await {
                Ok(()) => unpacked.states.push(AckState::Moved),
                Err(undeliverable) => unpacked.undeliverable = Some(undeliverable),
            },
        }
        unpacked
    }
}
