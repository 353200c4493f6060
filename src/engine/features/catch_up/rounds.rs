//! Runs the rounds of `catch_up` that are due. Endpoints take turns, a batch at a time.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::{CatchUpRound, CatchUpStep};
use crate::action::{Author, Verb};
use crate::engine::Lease;
use crate::engine::record::{Committer, PAUSE_BETWEEN_BATCHES};

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub async fn run_forever(committer: Arc<Committer>, lease: Lease) {
    let mut begun = HashMap::<Arc<str>, CatchUpRound>::new();
    let mut batches = 0;
    while !committer.tasks.is_closed() {
        lease.held().await;
        let mut earlier = std::mem::take(&mut begun);
        for (endpoint, due) in committer.commit(|tx| tx.runnable_catch_ups()).await {
            let round = earlier.remove(&endpoint).unwrap_or_else(|| CatchUpRound {
                due,
                after_seq: 0,
                action: Author::Hookhop.does(Verb::Replay),
            });
            let (name, this_round) = (endpoint.clone(), round.clone());
            let step = committer.commit(move |tx| tx.replay_owed(&name, &this_round)).await;
            if let CatchUpStep::GoesOnAfter(after_seq) = step {
                begun.insert(endpoint, CatchUpRound { after_seq, ..round });
                batches += 1;
                committer.log.keep_pace(batches).await;
                sleep(PAUSE_BETWEEN_BATCHES).await;
            }
        }
        if begun.is_empty() {
            sleep(POLL_INTERVAL).await;
        }
    }
}
