//! The log as one machine's part of a cluster. `format` says which tables are replicated, and
//! `progress` how far that has come. The rest of the daemon meets the cluster only through the
//! waits below, and on one machine each of them does nothing.

pub mod format;
pub mod progress;

use std::time::Duration;

use crate::error::Problem;
use crate::store::Log;

/// How many batches of long work may be written before they are waited for.
const BATCHES_AHEAD: usize = 8;
/// Requests that wait no longer than this can still be spaced to their rate.
const MAX_BARRIER_WAIT: Duration = Duration::from_millis(800);

impl Log {
    /// Waits until whoever takes over is sure to have everything committed so far.
    pub async fn share(&self) {
        if let Some(replication) = self.replication() {
            Box::pin(replication.wait()).await;
        }
    }

    /// As [`Self::share`], for a caller who waits for a reply and must hear of a fault.
    pub async fn share_or_fail(&self) -> Result<(), Problem> {
        match self.replication() {
            Some(replication) => replication.wait_or_fail().await,
            None => Ok(()),
        }
    }

    /// Keeps long work from getting far ahead of what is shared.
    pub async fn keep_pace(&self, batches_done: usize) {
        if batches_done.is_multiple_of(BATCHES_AHEAD) {
            self.share().await;
        }
    }

    /// Waits until each transaction that raised a barrier is shared. Otherwise whoever takes over
    /// could send the same event under another id, or not know of the action that released it.
    /// Returns false if that takes too long, since the caller holds a place in a lane.
    pub async fn pass_barrier(&self) -> bool {
        let Some(replication) = self.replication() else { return true };
        Box::pin(tokio::time::timeout(MAX_BARRIER_WAIT, replication.pass_barrier())).await.is_ok()
    }

    /// False once another machine may have taken over this log's work.
    pub fn is_current(&self) -> bool {
        self.replication().is_none_or(|it| it.allows_requests())
    }

    pub async fn wait_until_current(&self) {
        if let Some(replication) = self.replication() {
            replication.wait_until_requests_are_allowed().await;
        }
    }
}
