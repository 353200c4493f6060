//! Records the actions that are done outside the log. The others are recorded in their own transaction.

use std::time::Duration;

use tokio::time::timeout;

use super::manager::{Manager, Result};
use crate::action::{Action, Author};
use crate::error::Refusal;

const ACTIONS_PER_COMMIT: usize = 1024;
/// The change is saved by then, and its reply may hold the only copy of a secret.
const MAX_WAIT_FOR_RECORD: Duration = Duration::from_secs(5);

impl Manager {
    /// Makes a change outside the log and records it, even if the caller hangs up in between.
    pub(super) async fn recording<T: Send + 'static>(
        &self,
        change: impl Future<Output = Result<T>> + Send + 'static,
        actions: impl FnOnce(&Author, &T) -> Vec<Action> + Send + 'static,
    ) -> Result<T> {
        let manager = self.clone();
        self.run(async move {
            let result = change.await?;
            manager.record(actions(&manager.author, &result)).await;
            Ok(result)
        })
        .await
    }

    /// What was done stands whether or not the log can be written.
    pub(super) async fn record(&self, actions: Vec<Action>) {
        if actions.is_empty() {
            return;
        }
        let recorded = async {
            let log = self.committer()?.log.clone();
            let own_log = log.clone();
            // In the daemon this goes on after a fault, and writes them once it is over.
            let written = self.run(async move {
                for batch in actions.chunks(ACTIONS_PER_COMMIT).map(<[_]>::to_vec) {
                    own_log
                        .write(move |tx| batch.iter().try_for_each(|it| tx.record_action(it)))
                        .await;
                }
                own_log.share_or_fail().await.map_err(Refusal::unavailable)
            });
            log.fault.or_fail(written).await.map_err(Refusal::unavailable)?
        };
        let why = match timeout(MAX_WAIT_FOR_RECORD, recorded).await {
            Ok(Ok(_)) => return,
            Ok(Err(refusal)) => refusal.problem.what,
            Err(_) => "the audit log does not answer".into(),
        };
        self.warn(format!("this was done, but the record of actions may lack it: {why}"));
    }
}
