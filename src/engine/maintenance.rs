//! Background chores on the log: following pauses, indexing, and pruning.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::{CurrentSettings, Dispatcher, Settings, Shutdown};
use crate::audit::Log;
use crate::time::UnixMillis;

/// `pause` and `resume` reach the daemon through the log, so this is how soon a resume is seen.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Leaves the writer to deliveries between two steps of a long chore.
const CHORE_PAUSE: Duration = Duration::from_millis(5);

pub async fn run_maintenance(log: Log, settings: CurrentSettings, dispatcher: Arc<Dispatcher>) {
    let mut reloads = settings.subscribe();
    let mut known = Arc::<HashSet<Arc<str>>>::default();
    let mut is_new_config = true;
    let mut applied = HashSet::new();
    loop {
        let (paused, more_to_summarise) = log
            .write(|tx| {
                tx.write_ids()?;
                Ok((tx.paused().clone(), tx.summarise()?))
            })
            .await;
        if is_new_config || !Arc::ptr_eq(&paused, &known) {
            follow_pauses(&settings.get(), &dispatcher, &paused, &mut applied);
            known = paused;
        }
        if is_new_config {
            review_backlogs(&log, &settings.get(), &dispatcher).await;
        }
        is_new_config =
            timeout(if more_to_summarise { CHORE_PAUSE } else { POLL_INTERVAL }, reloads.changed())
                .await
                .is_ok();
    }
}

/// `applied` names the paused lanes. An endpoint that is not in the config is caught up with later.
fn follow_pauses(
    settings: &Settings,
    dispatcher: &Dispatcher,
    paused: &HashSet<Arc<str>>,
    applied: &mut HashSet<Arc<str>>,
) {
    for endpoint in (paused ^ applied).iter().filter_map(|name| settings.config.endpoints.get(name))
    {
        let is_paused = !applied.remove(&endpoint.name);
        applied.extend(is_paused.then(|| endpoint.name.clone()));
        dispatcher.set_paused(endpoint, is_paused);
    }
}

/// A start or a reload may make an endpoint usable that has deliveries parked.
async fn review_backlogs(log: &Log, settings: &Settings, dispatcher: &Dispatcher) {
    let parked = log.write(|tx| tx.endpoints_with_parked()).await;
    let endpoints = parked.iter().filter_map(|name| settings.config.endpoints.get(name));
    for endpoint in endpoints.filter(|endpoint| endpoint.flaw.is_none() && endpoint.verified) {
        dispatcher.note_backlog(endpoint);
    }
}

pub async fn prune_forever(log: Log, settings: CurrentSettings, shutdown: Shutdown) {
    let mut reloads = settings.subscribe();
    loop {
        let retention = settings.get().config.audit.retention;
        let mut cursor = retention.map(|retention| (UnixMillis::now() - retention, 0));
        while let Some((cutoff, seq)) = cursor.filter(|_| !shutdown.has_begun()) {
            cursor = log.write(move |tx| tx.prune(cutoff, seq)).await.map(|next| (cutoff, next));
            sleep(CHORE_PAUSE).await;
        }
        let rest = (retention.unwrap_or(Duration::MAX) / 10)
            .clamp(Duration::from_secs(1), Duration::from_secs(600));
        let _ = timeout(rest, reloads.changed()).await;
    }
}
