//! Moves a message that we cannot work on to the held queue, whole.

use std::sync::Arc;

use super::routing::Skip;
use crate::broker::{OutgoingMessage, OwnQueue, Publisher};
use crate::delivery::envelope::EnvelopeError;
use crate::delivery::{Admission, Delivery, DeliveryId, Payload, Reason};
use crate::error::Problem;
use crate::event::RawMessage;

/// A row for a message that has no delivery.
pub struct UndeliverableRow {
    pub delivery: Delivery,
    pub admission: Admission,
}

impl From<Skip> for UndeliverableRow {
    fn from(skip: Skip) -> Self {
        Self { delivery: skip.delivery, admission: Admission::Refuse(skip.reason, skip.words) }
    }
}

/// The row for a source message that was skipped. One that is too large is moved first.
pub async fn skipped(publisher: &Publisher, skip: Skip, raw: RawMessage) -> UndeliverableRow {
    if skip.reason == Reason::TooLarge {
        let message = OutgoingMessage::forward(OwnQueue::Held, raw.clone(), Some(skip.delivery.id));
        if let Err(problem) = publisher.publish(message).await {
            return refused(skip.delivery.id, raw, &problem);
        }
    }
    skip.into()
}

/// For a message in one of our queues that is not ours, or is from a newer hookhop.
pub async fn foreign(
    publisher: &Publisher,
    raw: RawMessage,
    why: &EnvelopeError,
) -> Result<(), UndeliverableRow> {
    tracing::warn!(
        "moving a message from queue {:?} to the held queue: {why}; hint: after an upgrade, run `hookhop replay --held`",
        raw.origin.queue
    );
    match publisher.publish(OutgoingMessage::own(OwnQueue::Held, raw.bytes.clone())).await {
        Ok(_) => Ok(()),
        Err(problem) => Err(refused(DeliveryId::of_unreadable(&raw), raw, &problem)),
    }
}

/// The broker will not take it, so the log keeps all of it.
fn refused(id: DeliveryId, raw: RawMessage, problem: &Problem) -> UndeliverableRow {
    tracing::error!("{problem}");
    let payload = Payload::Unrouted { raw: Arc::new(raw), event: None, labels: None };
    UndeliverableRow {
        delivery: Delivery { id, endpoint: None, payload },
        admission: Admission::GiveUp(Reason::CopyRefused),
    }
}
