//! The work on the log that no message and no lane starts. Each loop writes only when it finds
//! something to do, and in batches small enough that deliveries hardly wait.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::delivery::scheduler::BacklogLeft;
use crate::engine::Lease;
use crate::engine::record::{Committer, EngineTransaction};
use crate::engine::send::copies::Copies;
use crate::engine::send::open::OpenDeliveries;
use crate::store::{Result, Transaction};
use crate::time::UnixMillis;

/// A command writes its resume or replay to the log, and the daemon sees it within this time.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Lets deliveries use the log's writer between two batches of a long job.
pub const PAUSE_BETWEEN_BATCHES: Duration = Duration::from_millis(5);
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
const SENDING_CHECK_INTERVAL: Duration = Duration::from_secs(5);
const SCAN_INTERVAL: Duration = Duration::from_secs(60);
/// After an outage, overdue copies get this long to arrive before they count as lost.
const TIME_FOR_LATE_COPIES: Duration = Duration::from_secs(15);

pub struct Maintenance {
    committer: Arc<Committer>,
    copies: Arc<Copies>,
    lease: Lease,
    open: OpenDeliveries,
    scan_wanted: Notify,
    scan_done: Notify,
}

impl Maintenance {
    pub fn new(
        committer: Arc<Committer>,
        copies: Arc<Copies>,
        lease: Lease,
        open: OpenDeliveries,
    ) -> Self {
        Self {
            committer,
            copies,
            lease,
            open,
            scan_wanted: Notify::new(),
            scan_done: Notify::new(),
        }
    }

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
        tokio::spawn(self.clone().watch_log());
        tokio::spawn(self.clone().scan_backlogs());
        tokio::spawn(self.clone().handle_deliveries_without_lane());
        tokio::spawn(self.clone().rescue_or_expire_overdue());
        tokio::spawn(self.clone().publish_missing_copies());
        tokio::spawn(self.clone().close_rows_without_request());
    }

    /// Notices pauses and replays that commands have written, and updates the log's indexes.
    async fn watch_log(self: Arc<Self>) {
        loop {
            let poll = self.committer.log.write(|tx| {
                tx.write_ids()?;
                Ok((tx.paused().clone(), tx.take_scan_request(), tx.summarise()?))
            });
            let (paused, needs_scan, has_more_to_summarise) = poll.await;
            self.committer.dispatcher.set_pauses(&paused);
            if needs_scan {
                self.scan_wanted.notify_one();
            }
            sleep(if has_more_to_summarise { PAUSE_BETWEEN_BATCHES } else { POLL_INTERVAL }).await;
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
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                _ = timeout(SCAN_INTERVAL, self.scan_wanted.notified()) => {}
            }
        }
    }

    /// Deals with offers, with backlogs whose endpoint is gone or unusable, and with replays that need routing.
    async fn handle_deliveries_without_lane(self: Arc<Self>) {
        let mut changes = self.committer.settings.subscribe();
        changes.mark_changed();
        loop {
            self.scan_done.notified().await;
            if changes.borrow_and_update().has_changed() {
                self.wake_unusable().await;
            }
            for endpoint in self.committer.commit(|tx| tx.endpoints_with_outdated_offers()).await {
                let name = endpoint.clone();
                self.in_batches(move |tx| tx.withdraw_offers(&name)).await;
                // At once, so that its votes do not wait for every other endpoint's withdrawal.
                self.in_batches(move |tx| tx.set_backlog_aside(&endpoint)).await;
            }
            for endpoint in self.committer.log.write(|tx| tx.endpoints_with_backlog()).await {
                if self.committer.settings.get().lane_settings(&endpoint).is_none() {
                    self.in_batches(move |tx| tx.set_backlog_aside(&endpoint)).await;
                }
            }
            while self.committer.commit(|tx| tx.reroute_one()).await {}
            self.committer.commit(|tx| tx.close_abandoned_tests()).await;
        }
    }

    async fn in_batches(
        &self,
        batch: impl Fn(&mut EngineTransaction<'_, '_>) -> Result<BacklogLeft> + Clone + Send + 'static,
    ) {
        while self.committer.commit(batch.clone()).await == BacklogLeft::More {
            sleep(PAUSE_BETWEEN_BATCHES).await;
        }
    }

    async fn wake_unusable(&self) {
        for endpoint in self.committer.log.write(|tx| tx.endpoints_with_unusable()).await {
            let settings = self.committer.settings.get();
            let is_usable = settings.lane_settings(&endpoint).is_some()
                || settings.offer_terms(&endpoint).is_some();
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
            let overdue = self.committer.commit(|tx| tx.rescue_or_expire_overdue()).await;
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

    /// A row must lack its request in two rounds, since a request starts just after its commit.
    async fn close_rows_without_request(self: Arc<Self>) {
        let mut suspects = HashSet::new();
        loop {
            sleep(SENDING_CHECK_INTERVAL).await;
            let open = self.open.clone();
            let check = move |tx: &mut EngineTransaction<'_, '_>| {
                let mut found = tx.log.sending_ids()?;
                found.retain(|(id, _)| !open.contains(*id));
                found.intersection(&suspects).try_for_each(|(id, _)| tx.close_lost_request(*id))?;
                Ok(found)
            };
            suspects = self.committer.commit(check).await;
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
