//! Puts all of an event's deliveries into their backlogs in one commit. This is for an event whose
//! generated id must be on disk before any request, and for one with very many endpoints.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::copies::Copies;
use super::record::{Incoming, Patience, Recorded, Recorder, Records};
use crate::broker::Window;
use crate::delivery::ack::AckState;
use crate::delivery::{Admission, NextAction};

/// An event for up to this many endpoints always takes the fast path.
const NARROW_FAN_OUT: usize = 8;
/// The deliveries of wider events that may be on the fast path together.
const MAX_WIDE_DELIVERIES: usize = 4096;
/// Few enough that a vote's commit or copy never waits long behind them.
const MAX_BULK_BYTES: usize = 1 << 20;
const COPIES_AT_ONCE: usize = 512;

pub struct Bulk {
    recorder: Arc<Recorder>,
    copies: Arc<Copies>,
    wide_deliveries: Semaphore,
    bytes: Semaphore,
}

impl Bulk {
    pub fn new(recorder: Arc<Recorder>, copies: Arc<Copies>) -> Self {
        let [wide_deliveries, bytes] = [MAX_WIDE_DELIVERIES, MAX_BULK_BYTES].map(Semaphore::new);
        Self { recorder, copies, wide_deliveries, bytes }
    }

    /// `None` if so many deliveries cannot wait in memory now.
    pub fn room_on_fast_path(&self, deliveries: usize) -> Option<SemaphorePermit<'_>> {
        let wanted = if deliveries > NARROW_FAN_OUT { deliveries } else { 0 };
        self.wide_deliveries.try_acquire_many(wanted.try_into().ok()?).ok()
    }

    pub async fn add(&self, all: Vec<Incoming>, window: &Arc<dyn Window>) -> Vec<AckState> {
        let size: usize = all.iter().map(|incoming| incoming.delivery.size()).sum();
        let _room = self.bytes.acquire_many(size.min(MAX_BULK_BYTES) as u32).await;
        let window = window.clone();
        let shutdown = self.recorder.shutdown.clone();
        let add = move |records: &mut Records<'_, '_>| {
            // Asked as late as can be: once the rows are committed, the message must be acked.
            if !window.is_open() || shutdown.has_begun() {
                return Ok(None);
            }
            let arrive = |one| records.arrive(one, &Admission::Pend(None), Patience::CannotWait);
            all.iter().map(arrive).collect::<Result<Vec<_>, _>>().map(Some)
        };
        let Some(recorded) = self.recorder.commit(add).await else {
            return vec![AckState::Abandoned];
        };
        let keep_safe = |Recorded { row, next, .. }| async move {
            let id = row.delivery.id;
            let state = match next {
                NextAction::Publish(queue) => self.copies.publish(row, queue).await,
                _ => row.state,
            };
            AckState::Logged { id, state, copy: 0 }
        };
        stream::iter(recorded).map(keep_safe).buffer_unordered(COPIES_AT_ONCE).collect().await
    }
}
