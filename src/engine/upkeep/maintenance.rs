//! The work on the log that no message and no lane starts. Each loop writes only when it finds
//! something to do, and in steps small enough that deliveries hardly wait.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use crate::delivery::clock::CautiousClock;
use crate::delivery::scheduler::BacklogLeft;
use crate::engine::Lease;
use crate::engine::record::{Recorder, Records};
use crate::engine::send::copies::Copies;
use crate::time::UnixMillis;

/// Commands reach the daemon through the log, so this is how soon a resume or a replay is seen.
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// Leaves the writer to deliveries between two steps of a long job.
pub(super) const STEP_PAUSE: Duration = Duration::from_millis(5);
const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
const REVIEW_INTERVAL: Duration = Duration::from_secs(60);
/// After a time without the broker, the copies that are waiting for us get this long to come.
const CATCH_UP_TIME: Duration = Duration::from_secs(15);
/// A step of the clock that is over by then sends no retry early.
const BELIEVE_CLOCK_AFTER: Duration = Duration::from_secs(10 * 60);

pub struct Maintenance {
    recorder: Arc<Recorder>,
    copies: Arc<Copies>,
    lease: Lease,
    review_wanted: Notify,
    review_done: Notify,
}

impl Maintenance {
    pub fn new(recorder: Arc<Recorder>, copies: Arc<Copies>, lease: Lease) -> Self {
        Self { recorder, copies, lease, review_wanted: Notify::new(), review_done: Notify::new() }
    }

    /// To be called once the log is ours, and before any message is taken.
    pub async fn start(self: &Arc<Self>) {
        let mut cursor = Some(0);
        while let Some(after) = cursor {
            cursor = self.recorder.commit(move |records| records.close_interrupted(after)).await;
        }
        tokio::spawn(self.clone().follow_log());
        tokio::spawn(self.clone().review_backlogs());
        tokio::spawn(self.clone().move_laneless_on());
        tokio::spawn(self.clone().move_overdue_on());
        tokio::spawn(self.clone().publish_missing_copies());
    }

    /// Passes on what other processes have written, and keeps the log's indexes up.
    async fn follow_log(self: Arc<Self>) {
        loop {
            let look = self.recorder.log.write(|tx| {
                tx.write_ids()?;
                Ok((tx.paused().clone(), tx.take_review_request(), tx.summarise()?))
            });
            let (paused, needs_review, has_more_to_summarise) = look.await;
            self.recorder.dispatcher.follow_pauses(&paused);
            if needs_review {
                self.review_wanted.notify_one();
            }
            sleep(if has_more_to_summarise { STEP_PAUSE } else { POLL_INTERVAL }).await;
        }
    }

    /// Tells lanes of backlogs that they may not know of. The slower work is left to another task.
    async fn review_backlogs(self: Arc<Self>) {
        let mut changes = self.recorder.settings.subscribe();
        loop {
            for endpoint in self.recorder.log.write(|tx| tx.endpoints_with_backlog()).await {
                self.recorder.dispatcher.backlog_grew(&endpoint);
            }
            self.review_done.notify_one();
            tokio::select! {
                biased;
                _ = changes.changed() => {}
                _ = timeout(REVIEW_INTERVAL, self.review_wanted.notified()) => {}
            }
        }
    }

    /// Moves on the deliveries that no lane reads. With a large backlog, that takes a while.
    async fn move_laneless_on(self: Arc<Self>) {
        let mut changes = self.recorder.settings.subscribe();
        changes.mark_changed();
        loop {
            self.review_done.notified().await;
            if changes.borrow_and_update().has_changed() {
                self.wake_unusable().await;
            }
            for endpoint in self.recorder.log.write(|tx| tx.endpoints_with_backlog()).await {
                if self.recorder.settings.get().lane_settings(&endpoint).is_none() {
                    self.set_backlog_aside(endpoint).await;
                }
            }
            while self.recorder.commit(|records| records.reroute_one()).await {}
            self.recorder.commit(|records| records.close_abandoned_tests()).await;
        }
    }

    async fn set_backlog_aside(&self, endpoint: Arc<str>) {
        let set_aside = move |records: &mut Records<'_, '_>| records.set_backlog_aside(&endpoint);
        while self.recorder.commit(set_aside.clone()).await == BacklogLeft::More {
            sleep(STEP_PAUSE).await;
        }
    }

    async fn wake_unusable(&self) {
        for endpoint in self.recorder.log.write(|tx| tx.endpoints_with_unusable()).await {
            let mut cursor = self.recorder.settings.get().lane_settings(&endpoint).map(|_| 0);
            while let Some(after) = cursor {
                let endpoint = endpoint.clone();
                let wake =
                    move |records: &mut Records<'_, '_>| records.wake_unusable(&endpoint, after);
                cursor = self.recorder.commit(wake).await;
            }
        }
    }

    async fn move_overdue_on(self: Arc<Self>) {
        let mut clock =
            CautiousClock::new(UnixMillis::now(), Instant::now().into_std(), BELIEVE_CLOCK_AFTER);
        let mut working_since = Instant::now();
        let mut last_round = Instant::now();
        let mut pause = REPAIR_INTERVAL;
        loop {
            sleep(pause).await;
            pause = REPAIR_INTERVAL;
            let now = Instant::now();
            let was_stalled = now - std::mem::replace(&mut last_round, now) > 5 * REPAIR_INTERVAL;
            if was_stalled || !self.lease.is_held() {
                working_since = now;
            }
            let trusted_now = clock.read(UnixMillis::now(), now.into_std());
            if now - working_since < CATCH_UP_TIME || self.recorder.shutdown.has_begun() {
                continue;
            }
            let overdue =
                self.recorder.commit(move |records| records.move_overdue_on(trusted_now)).await;
            if overdue.rescued > 0 {
                self.recorder.metrics.rescued.inc_by(overdue.rescued as u64);
                tracing::warn!(
                    deliveries = overdue.rescued,
                    "rescuing retries whose copy did not come back from the broker"
                );
            }
            // To a clock that is behind, every right time looks as if a wrong clock had planned it.
            let mut planned = 0;
            if !clock.may_be_behind(now.into_std()) {
                planned = self.recorder.commit(|records| records.plan_again()).await;
            }
            if overdue.found + planned > 0 {
                pause = STEP_PAUSE;
            }
        }
    }

    async fn publish_missing_copies(self: Arc<Self>) {
        loop {
            self.lease.held().await;
            self.copies.publisher.fault.over().await;
            let rows = self.recorder.log.write(|tx| tx.without_copy()).await;
            let pause = if rows.is_empty() { REPAIR_INTERVAL } else { STEP_PAUSE };
            let settings = self.recorder.settings.get();
            let publishes = rows.into_iter().map(|row| {
                let queue = row.state.copy_queue(&settings.rules(&row.delivery, UnixMillis::now()));
                self.copies.publish(row, queue)
            });
            join_all(publishes).await;
            sleep(pause).await;
        }
    }
}
