//! Publishes the copies that the log has committed to, and records the broker's answer.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::broker::{OutgoingMessage, OwnQueue, Publisher};
use crate::delivery::envelope::Envelope;
use crate::delivery::{CopyQueue, NextAction, State};
use crate::engine::record::{Recorded, Recorder, Records};
use crate::store::{StoredDelivery, WritePriority};
use crate::time::UnixMillis;

/// For copies on their way to the broker.
const MAX_BYTES: usize = 2 << 20;

pub struct Copies {
    pub publisher: Publisher,
    recorder: Arc<Recorder>,
    bytes: Semaphore,
    /// For deliveries that no prefetch window bounds.
    bytes_without_message: Semaphore,
}

fn weight(row: &StoredDelivery) -> u32 {
    row.delivery.size().min(MAX_BYTES) as u32
}

impl Copies {
    pub fn new(publisher: Publisher, recorder: Arc<Recorder>) -> Self {
        let [bytes, bytes_without_message] = [MAX_BYTES; 2].map(Semaphore::new);
        Self { publisher, recorder, bytes, bytes_without_message }
    }

    /// A delivery that has to wait gets a copy: in a wait queue for a retry, else a safety copy.
    pub async fn keep_safe(&self, mut recorded: Recorded) -> Recorded {
        if let NextAction::Publish(queue) = recorded.next {
            recorded.row.state = Box::pin(self.publish(recorded.row.clone(), queue)).await;
            recorded.next = NextAction::Nothing;
        }
        recorded
    }

    /// Waits for as long as the broker takes. Returns the state that the answer leads to.
    pub async fn publish(&self, row: StoredDelivery, queue: CopyQueue) -> State {
        let room = self.bytes.acquire_many(weight(&row)).await;
        let envelope = Envelope { progress: row.state.progress, delivery: row.delivery.clone() };
        let message = OutgoingMessage::own(OwnQueue::Copies(queue), envelope.encode());
        let published = self.publisher.publish(message).await;
        drop(room);
        if let Err(problem) = published {
            return self
                .recorder
                .commit(move |records| records.copy_refused(&row, &problem.what))
                .await;
        }
        let state = row.state.confirm(row.state.progress.copy, queue, UnixMillis::now());
        let size = row.delivery.size();
        let confirm = move |records: &mut Records<'_, '_>| records.copy_confirmed(&row, queue);
        self.recorder.commit_event(size, WritePriority::Normal, confirm).await;
        state
    }

    /// For a delivery whose message is acked. If the broker is far behind, maintenance does it later.
    pub async fn publish_if_room(&self, row: StoredDelivery, queue: CopyQueue) {
        if let Ok(_room) = self.bytes_without_message.try_acquire_many(weight(&row)) {
            self.publish(row, queue).await;
        }
    }
}
