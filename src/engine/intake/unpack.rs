//! The pipeline's first stage: a message from any of our queues, to the deliveries in it.

use std::sync::Arc;

use super::generated_ids::{GeneratedId, GeneratedIds};
use super::held::{self, UndeliverableRow};
use super::routing::{self, QueueRole, Receipt};
use crate::broker::{IncomingMessage, Publisher, Window};
use crate::delivery::ack::AckState;
use crate::delivery::envelope::Envelope;
use crate::delivery::{Arrival, DeliveryId};
use crate::engine::record::{Committer, Incoming};
use crate::event::RawMessage;

pub struct Unpacker {
    pub committer: Arc<Committer>,
    pub publisher: Publisher,
    pub generated_ids: GeneratedIds,
}

#[derive(Default)]
pub struct Unpacked {
    pub deliveries: Vec<Incoming>,
    /// The row that keeps a message which lacks an endpoint, or could not be read.
    pub undeliverable: Option<UndeliverableRow>,
    /// What has been settled already.
    pub states: Vec<AckState>,
    pub generated_id: Option<GeneratedId>,
}

impl Unpacker {
    pub async fn unpack(
        &self,
        message: IncomingMessage,
        role: QueueRole,
        window: &Arc<dyn Window>,
    ) -> Unpacked {
        if role == QueueRole::Source || message.forwarded {
            self.source_message(message, window).await
        } else {
            self.copy(message.raw).await
        }
    }

    async fn source_message(&self, message: IncomingMessage, window: &Arc<dyn Window>) -> Unpacked {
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
        let routed = routing::route(
            &self.committer.settings.get().config,
            &message.raw,
            receipt,
            generate_id,
        );
        if message.forwarded {
            let row = message.row.unwrap_or_else(|| DeliveryId::of_unreadable(&message.raw));
            if routed.skip.as_ref().is_none_or(|skip| skip.delivery.id != row) {
                Box::pin(self.committer.commit(move |tx| tx.release_held(row))).await;
            }
        }
        let undeliverable = match routed.skip {
            Some(skip) if self.committer.settings.get().config.dry_run => Some(skip.into()),
            Some(skip) => Some(Box::pin(held::skipped(&self.publisher, skip, message.raw)).await),
            None => None,
        };
        let redelivered = generated_id.as_ref().is_some_and(|id| id.may_be_second);
        let incoming = |delivery| Incoming { delivery, arrival: Arrival::Source, redelivered };
        let deliveries = routed.deliveries.into_iter().map(incoming).collect();
        Unpacked { deliveries, undeliverable, states: Vec::new(), generated_id }
    }

    async fn copy(&self, raw: RawMessage) -> Unpacked {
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
