//! Tries an endpoint that was paused automatically now and then, and resumes it when it is back.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::engine::record::EngineTransaction;
use crate::engine::send::requests::Requests;
use crate::transport::Reuse;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

pub async fn probe_forever(requests: Arc<Requests>) {
    let committer = &requests.committer;
    // When each was last probed. An open probe holds a second reference to its entry.
    let mut tried = HashMap::<Arc<str>, Arc<Instant>>::new();
    while !committer.tasks.is_closed() {
        sleep(POLL_INTERVAL).await;
        requests.lease.held().await;
        let paused = committer.log.write(|tx| tx.paused_automatically()).await;
        let settings = committer.settings.get();
        let mut before = std::mem::take(&mut tried);
        let mut due = Vec::new();
        for name in paused {
            let endpoint = settings.config.endpoints.get(&name);
            let Some(every) = endpoint.and_then(|it| it.probe()) else {
                continue;
            };
            let last = before.remove(&name).unwrap_or_else(|| Instant::now().into());
            if last.elapsed() >= every && Arc::strong_count(&last) == 1 {
                due.push((*last + every, name.clone()));
            }
            tried.insert(name, last);
        }
        // Those that have been due for longest go first, so that all take turns.
        due.sort_unstable();
        for (_, name) in due {
            let may_send = requests.lease.is_held() && !committer.tasks.is_closed();
            let Some(place) = committer.dispatcher.place_for_probe().filter(|_| may_send) else {
                break;
            };
            let rate = settings.config.endpoints.get(&name).and_then(|it| it.shared_rate.as_ref());
            if rate.is_some_and(|rate| !committer.dispatcher.take_turn_for_probe(rate)) {
                continue;
            }
            let started = Arc::new(Instant::now());
            tried.insert(name.clone(), started.clone());
            let probing = probe(requests.clone(), name);
            committer.tasks.spawn(async move {
                probing.await;
                drop((place, started));
            });
        }
    }
}

async fn probe(requests: Arc<Requests>, endpoint: Arc<str>) {
    let name = endpoint.clone();
    let Some(begun) = requests.committer.commit(move |tx| tx.begin_probe(&name)).await else {
        return;
    };
    let _open = requests.open.add(begun.row.delivery.id);
    let attempt = requests.make(&begun, Reuse::Never).await;
    let settle = move |tx: &mut EngineTransaction<'_, '_>| tx.settle_probe(&begun, &attempt);
    if requests.committer.commit(settle).await {
        tracing::info!(endpoint = &*endpoint, "a probe got through, so the endpoint is resumed");
    }
}
