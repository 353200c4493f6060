//! The work on the log that no message and no lane starts. Each loop writes only when it finds
//! something to do, and in batches small enough that deliveries hardly wait.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::engine::record::{Committer, EngineTransaction, PAUSE_BETWEEN_BATCHES};
use crate::engine::send::copies::Copies;
use crate::engine::send::open::OpenDeliveries;
use crate::engine::{Lease, features};
use crate::store::Transaction;
use crate::time::UnixMillis;

const INDEX_INTERVAL: Duration = Duration::from_millis(250);
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
/// A scan reads every backlog, so many changes in a row share one.
const MIN_SCAN_INTERVAL: Duration = Duration::from_millis(100);
const MAX_SCAN_INTERVAL: Duration = Duration::from_secs(60);
/// After an outage, overdue copies get this long to arrive before they count as lost.
const TIME_FOR_LATE_COPIES: Duration = Duration::from_secs(15);

pub struct Maintenance {
    pub committer: Arc<Committer>,
    pub copies: Arc<Copies>,
    pub lease: Lease,
    pub open: OpenDeliveries,
    pub scan_done: Notify,
}

impl Maintenance {
    /// To be called once the log is ours, and before any message is taken.
    pub async fn start(self: &Arc<Self>) {
        let mut cursor = Some(0);
        while let Some(after) = cursor {
            cursor = self.committer.commit(move |tx| tx.close_interrupted(after)).await;
        }
        let assign_all = |tx: &mut EngineTransaction<'_, '_>| {
            tx.log.names_without_server()?.iter().try_for_each(|name| tx.assign_name(name))
        };
        self.committer.commit(assign_all).await;
        let expected = self.committer.log.write(|tx| tx.expected_kinds()).await;
        self.committer.settings.expect(expected).await;
        tokio::spawn(self.clone().update_indexes());
        tokio::spawn(self.clone().scan_backlogs());
        tokio::spawn(self.clone().handle_deliveries_without_lane());
        tokio::spawn(self.clone().rescue_or_expire_overdue());
        tokio::spawn(self.clone().publish_missing_copies());
    }

    async fn update_indexes(self: Arc<Self>) {
        loop {
            let has_more =
                self.committer.commit(|tx| tx.log.write_ids().and_then(|()| tx.log.summarise()));
            let pause = if has_more.await { PAUSE_BETWEEN_BATCHES } else { INDEX_INTERVAL };
            // The scheduler has no other way to see that the lease is back.
            self.committer.dispatcher.tick();
            sleep(pause).await;
        }
    }

    /// Tells lanes of backlogs that they may not know of. The slower work is left to another task.
    async fn scan_backlogs(self: Arc<Self>) {
        let mut changes = self.committer.settings.subscribe();
        loop {
            let paused = self.committer.commit(|tx| tx.follow_settings()).await;
            self.committer.dispatcher.set_pauses(&paused);
            let read = |tx: &mut Transaction<'_>| {
                let backlogs = tx.endpoints_with_backlog()?;
                let mut not_failing = backlogs.clone();
                not_failing.retain(|endpoint| !tx.has_outage(endpoint));
                Ok((backlogs, not_failing))
            };
            let (backlogs, not_failing) = self.committer.log.write(read).await;
            not_failing.iter().for_each(|name| self.committer.dispatcher.receiver_is_back(name));
            backlogs.iter().for_each(|name| self.committer.dispatcher.backlog_grew(name));
            self.scan_done.notify_one();
            sleep(MIN_SCAN_INTERVAL).await;
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                _ = timeout(MAX_SCAN_INTERVAL, self.committer.scan_wanted.notified()) => {}
            }
        }
    }

    /// Deals with backlogs that no lane reads, and with replays that need routing.
    async fn handle_deliveries_without_lane(self: Arc<Self>) {
        let mut changes = self.committer.settings.subscribe();
        changes.mark_changed();
        loop {
            self.scan_done.notified().await;
            if changes.borrow_and_update().has_changed() {
                self.wake_unusable().await;
            }
            features::after_scan(&self.committer).await;
            for endpoint in self.committer.log.write(|tx| tx.endpoints_with_backlog()).await {
                if self.committer.settings.get().lane_settings(&endpoint).is_none() {
                    self.committer.in_batches(move |tx| tx.set_backlog_aside(&endpoint)).await;
                }
            }
            while self.committer.commit(|tx| tx.reroute_one()).await {}
        }
    }

    async fn wake_unusable(&self) {
        for endpoint in self.committer.log.write(|tx| tx.endpoints_with_unusable()).await {
            let settings = self.committer.settings.get();
            let is_usable =
                settings.config.endpoints.get(&endpoint).is_some_and(|it| it.is_usable());
            let mut cursor = is_usable.then_some(0);
            while let Some(after) = cursor {
                let endpoint = endpoint.clone();
                let wake =
                    move |tx: &mut EngineTransaction<'_, '_>| tx.wake_unusable(&endpoint, after);
                cursor = self.committer.commit(wake).await;
            }
        }
    }

    async fn rescue_or_expire_overdue(self: Arc<Self>) {
        let mut working_since = Instant::now();
        let mut pause = REPAIR_INTERVAL;
        loop {
            sleep(pause).await;
            pause = REPAIR_INTERVAL;
            let now = Instant::now();
            if !self.lease.is_held() {
                working_since = now;
            }
            if now - working_since < TIME_FOR_LATE_COPIES || self.committer.tasks.is_closed() {
                continue;
            }
            let open = self.open.clone();
            let overdue = self.committer.commit(move |tx| tx.rescue_or_expire_overdue(&open)).await;
            if overdue.rescued > 0 {
                self.committer.metrics.rescued.inc_by(overdue.rescued as u64);
                tracing::warn!(
                    deliveries = overdue.rescued,
                    "rescuing retries whose copy did not come back from the broker"
                );
            }
            if overdue.found > 0 {
                pause = PAUSE_BETWEEN_BATCHES;
            }
        }
    }

    async fn publish_missing_copies(self: Arc<Self>) {
        loop {
            self.lease.held().await;
            self.copies.publisher.fault.over().await;
            let rows = self.committer.log.write(|tx| tx.without_copy()).await;
            let pause = if rows.is_empty() { REPAIR_INTERVAL } else { PAUSE_BETWEEN_BATCHES };
            let settings = self.committer.settings.get();
            let publishes = rows.into_iter().map(|row| {
                let queue = row.state.copy_queue(&settings.rules(&row.delivery, UnixMillis::now()));
                self.copies.publish(row, queue)
            });
            join_all(publishes).await;
            sleep(pause).await;
        }
    }
}
