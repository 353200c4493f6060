//! Prunes the log. A clock that jumps ahead is not believed at once, so nothing goes early.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::TaskTracker;

use crate::delivery::clock::CautiousClock;
use crate::engine::CurrentSettings;
use crate::engine::record::PAUSE_BETWEEN_BATCHES;
use crate::store::Log;
use crate::time::UnixMillis;

/// Downtime looks like a jump of the clock, and so delays pruning by this much at most.
const BELIEVE_CLOCK_AFTER: Duration = Duration::from_secs(24 * 3600);

pub async fn prune_forever(log: Log, settings: CurrentSettings, tasks: TaskTracker) {
    let trusted = log.write(|tx| tx.last_trusted_time()).await.unwrap_or_else(UnixMillis::now);
    let mut clock = CautiousClock::new(trusted, Instant::now().into_std(), BELIEVE_CLOCK_AFTER);
    let mut reloads = settings.subscribe();
    loop {
        let now = clock.read(UnixMillis::now(), Instant::now().into_std());
        log.write(move |tx| tx.save_trusted_time(now)).await;
        if tasks.is_closed() {
            return;
        }
        let retention = settings.get().config.audit.retention;
        let mut cursor = retention.map(|retention| (now - retention, 0));
        let mut batches = 0;
        while let Some((cutoff, seq)) = cursor.filter(|_| !tasks.is_closed()) {
            cursor = log.write(move |tx| tx.prune(cutoff, seq)).await.map(|next| (cutoff, next));
            batches += 1;
            log.keep_pace(batches).await;
            sleep(PAUSE_BETWEEN_BATCHES).await;
        }
        let rest = (retention.unwrap_or(Duration::MAX) / 10)
            .clamp(Duration::from_secs(1), Duration::from_secs(600));
        let _ = timeout(rest, reloads.changed()).await;
    }
}
