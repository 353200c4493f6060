//! Puts all of an event's deliveries straight into their backlogs. This is for an event whose
//! generated id must be on disk before any request, and for one with very many endpoints.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::sync::Mutex;

use crate::broker::Window;
use crate::delivery::Admission;
use crate::delivery::ack::AckState;
use crate::engine::record::{Committed, Committer, EngineTransaction, IfBusy, Incoming};
use crate::engine::send::copies::Copies;
use crate::store::WritePriority;

/// Few enough that a vote's commit or copy never waits long behind them.
const MAX_BYTES_AT_ONCE: usize = 1 << 20;
const COPIES_AT_ONCE: usize = 512;

pub struct DirectToBacklog {
    committer: Arc<Committer>,
    copies: Arc<Copies>,
    /// Events that need several commits go one by one, so that a stop has only one to finish.
    split_event: Mutex<()>,
}

impl DirectToBacklog {
    pub fn new(committer: Arc<Committer>, copies: Arc<Copies>) -> Self {
        Self { committer, copies, split_event: Mutex::new(()) }
    }

    pub async fn add(&self, all: Vec<Incoming>, window: &Arc<dyn Window>) -> Vec<AckState> {
        let event_size = all.first().map_or(0, |incoming| incoming.delivery.size());
        let parts = all.chunks((MAX_BYTES_AT_ONCE / event_size.max(1)).max(1));
        let _turn = if parts.len() > 1 { Some(self.split_event.lock().await) } else { None };
        let mut states = Vec::new();
        for part in parts {
            // Only the first part may give up. After it, the rest must be written for the ack.
            let window = states.is_empty().then(|| window.clone());
            let Some(committed) = self.record(part.to_vec(), window).await else {
                return vec![AckState::Abandoned];
            };
            states.extend(self.publish_copy_if_needed(committed).await);
        }
        states
    }

    /// With a window, nothing is recorded if that has closed or a shutdown has begun.
    async fn record(
        &self,
        part: Vec<Incoming>,
        window: Option<Arc<dyn Window>>,
    ) -> Option<Vec<Committed>> {
        let size = part.iter().map(|incoming| incoming.delivery.size()).sum();
        let tasks = self.committer.tasks.clone();
        let add = move |tx: &mut EngineTransaction<'_, '_>| {
            // Checked inside the transaction, since the wait for the writer may be long.
            if window.as_ref().is_some_and(|window| !window.is_open() || tasks.is_closed()) {
                return Ok(None);
            }
            let arrive = |one| tx.arrive(one, &Admission::JoinBacklog, IfBusy::PublishCopy);
            part.iter().map(arrive).collect::<Result<Vec<_>, _>>().map(Some)
        };
        self.committer.commit_event(size, WritePriority::Normal, add).await
    }

    async fn publish_copy_if_needed(&self, committed: Vec<Committed>) -> Vec<AckState> {
        let publish_copy_if_needed = |committed| async move {
            let row = self.copies.publish_copy_if_needed(committed).await.row;
            AckState::Logged { id: row.delivery.id, state: row.state, copy: 0 }
        };
        stream::iter(committed)
            .map(publish_copy_if_needed)
            .buffer_unordered(COPIES_AT_ONCE)
            .collect()
            .await
    }
}
