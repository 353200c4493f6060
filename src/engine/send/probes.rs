//! Tries an endpoint that was paused automatically now and then, and resumes it when it is back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep};

use super::requests::Requests;
use crate::endpoint::keys;
use crate::engine::record::EngineTransaction;
use crate::transport::Reuse;

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const MAX_OPEN_PROBES: usize = 64;

pub async fn probe_forever(pipeline: Arc<crate::engine::Pipeline>) {
    let requests = &pipeline.requests;
    let committer = &requests.committer;
    let places = Arc::new(Semaphore::new(MAX_OPEN_PROBES));
    // When each was last probed. An open probe holds a second reference to its entry.
    let mut tried = HashMap::<Arc<str>, Arc<Instant>>::new();
    while !committer.shutdown.has_begun() {
        sleep(POLL_INTERVAL).await;
        let paused = committer.log.write(|tx| tx.paused_automatically()).await;
        let settings = committer.settings.get();
        let mut before = std::mem::take(&mut tried);
        for name in paused {
            let Some(every) =
                settings.config.endpoints.get(&name).and_then(|it| it.values.span(&keys::PROBE))
            else {
                continue;
            };
            let mut last = before.remove(&name).unwrap_or_else(|| Instant::now().into());
            let is_due = last.elapsed() >= every && Arc::strong_count(&last) == 1;
            if is_due
                && requests.lease.is_held()
                && !committer.shutdown.has_begun()
                && let Ok(place) = places.clone().try_acquire_owned()
            {
                last = Instant::now().into();
                let while_open = (place, last.clone());
                let probing = probe(requests.clone(), name.clone());
                committer.shutdown.spawn(async move {
                    probing.await;
                    drop(while_open);
                });
            }
            tried.insert(name, last);
        }
    }
}

async fn probe(requests: Arc<Requests>, endpoint: Arc<str>) {
    let name = endpoint.clone();
    let Some(begun) = requests.committer.commit(move |tx| tx.begin_probe(&name)).await else {
        return;
    };
    let attempt = requests.sender.send(&begun.settings, &begun.row.delivery, Reuse::Never).await;
    let name = endpoint.clone();
    let settle = move |tx: &mut EngineTransaction<'_, '_>| tx.settle_probe(&name, &begun, &attempt);
    if requests.committer.commit(settle).await {
        tracing::info!(endpoint = &*endpoint, "a probe got through, so the endpoint is resumed");
    }
}
