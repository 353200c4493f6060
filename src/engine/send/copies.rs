//! Publishes the copies that the log has committed to, and records the broker's answer.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::broker::{OutgoingMessage, OwnQueue, Publisher};
use crate::delivery::envelope::Envelope;
use crate::delivery::{CopyQueue, NextAction, State};
use crate::engine::record::{Committed, Committer, EngineTransaction};
use crate::store::{StoredDelivery, WritePriority};
use crate::time::UnixMillis;

/// How much of copies may wait for the broker's confirm at a time.
const MAX_BYTES: usize = 2 << 20;

pub struct Copies {
    pub publisher: Publisher,
    committer: Arc<Committer>,
    bytes: Semaphore,
    /// A second limit, for deliveries that have no unacked message to bound their number.
    bytes_without_message: Semaphore,
}

fn weight(row: &StoredDelivery) -> u32 {
    row.delivery.size().min(MAX_BYTES) as u32
}

impl Copies {
    pub fn new(publisher: Publisher, committer: Arc<Committer>) -> Self {
        let [bytes, bytes_without_message] = [MAX_BYTES; 2].map(Semaphore::new);
        Self { publisher, committer, bytes, bytes_without_message }
    }

    /// A delivery that has to wait gets a copy: in a wait queue for a retry, else a safety copy.
    pub async fn publish_copy_if_needed(&self, mut committed: Committed) -> Committed {
        if let NextAction::Publish(queue) = committed.next {
            committed.row.state = Box::pin(self.publish(committed.row.clone(), queue)).await;
            committed.next = NextAction::Nothing;
        }
        committed
    }

    /// Waits for as long as the broker takes. Returns the state that the answer leads to.
    pub async fn publish(&self, row: StoredDelivery, queue: CopyQueue) -> State {
        let room = self.bytes.acquire_many(weight(&row)).await;
        let envelope = Envelope { progress: row.state.progress, delivery: row.delivery.clone() };
        let message = OutgoingMessage::own(OwnQueue::Copies(queue), envelope.encode());
        let published = self.publisher.publish(message).await;
        drop(room);
        if let Err(problem) = published {
            return self.committer.commit(move |tx| tx.copy_refused(&row, &problem.what)).await;
        }
        let state = row.state.confirm(row.state.progress.copy, queue, UnixMillis::now());
        let size = row.delivery.size();
        let confirm = move |tx: &mut EngineTransaction<'_, '_>| tx.copy_confirmed(&row, queue);
        self.committer.commit_event(size, WritePriority::Low, confirm).await;
        state
    }

    /// For a delivery with no unacked message. If too many copies wait, maintenance publishes it later.
    pub async fn publish_if_room(&self, row: StoredDelivery, queue: CopyQueue) {
        if let Ok(_room) = self.bytes_without_message.try_acquire_many(weight(&row)) {
            self.publish(row, queue).await;
        }
    }
}
