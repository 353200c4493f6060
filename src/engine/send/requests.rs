//! Makes the request of a delivery that is `sending` in the log, and records its result. Deliveries
//! from a backlog start here, since they have no message.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::timeout;

use super::attempt::{self, Attempt};
use super::copies::Copies;
use super::dispatch::{BacklogTurns, SendPermit};
use super::open::OpenDeliveries;
use super::sender::Sender;
use super::spacing::Spacing;
use crate::delivery::scheduler::RequestEnd;
use crate::delivery::{FailureCause, NextAction, Verdict};
use crate::engine::Lease;
use crate::engine::record::{BacklogRead, Committed, Committer, EngineTransaction};
use crate::protocol::proof::Repeat;
use crate::store::{StoredDelivery, WritePriority};
use crate::transport::Reuse;

/// A connection is open meanwhile, and some Votifier servers close it after 4 s.
const MAX_WAIT_BEFORE_WRITING: Duration = Duration::from_secs(2);
const LOST_PREFIX: &str = "hookhop lost its hold on the prefix, and sent nothing";

/// Where a delivery has come from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Message,
    /// Its row may be only in this log, as after a replay, and a standby must have it first.
    Backlog,
}

pub struct Requests {
    pub sender: Box<dyn Sender>,
    pub committer: Arc<Committer>,
    pub copies: Arc<Copies>,
    pub lease: Lease,
    pub open: OpenDeliveries,
    pub spacing: Spacing,
}

impl Requests {
    /// `waited` is the time since the delivery was ready to be sent.
    pub async fn send(
        self: Arc<Self>,
        mut committed: Committed,
        permit: SendPermit,
        waited: Duration,
        origin: Origin,
    ) -> Committed {
        self.committer.metrics.observe_delay(waited);
        let size = committed.row.delivery.size();
        let _open = self.open.add(committed.row.delivery.id);
        let may_send = origin == Origin::Message || self.committer.log.pass_barrier().await;
        let lane = committed.settings.lane_settings(&permit.endpoint).filter(|_| may_send);
        if let Some(spacing) = lane.and_then(|lane| lane.limits.spacing) {
            Box::pin(self.spacing.wait(&permit.endpoint, spacing)).await;
        }
        let mut reuse = Reuse::Allowed;
        loop {
            // A reply that came while the process stood still says nothing of the receiver's pace.
            let stopwatch = committed.settings.http.stalls.deadline(Duration::ZERO);
            let mut attempt = if may_send {
                self.make(&committed, reuse).await
            } else {
                attempt::not_made("PostgreSQL did not answer in time, so nothing was sent")
            };
            if attempt.verdict == Verdict::NoReply(FailureCause::UnsafeAddress)
                && committed.has_waited
            {
                attempt.verdict = Verdict::Blocked;
            }
            let end = match attempt.request_end() {
                RequestEnd::Replied(_) if stopwatch.has_stalled() => RequestEnd::RepliedDuringStall,
                end => end,
            };
            attempt.repeats_own_fault = end == RequestEnd::OwnFault && permit.follows_own_fault;
            let cooldown = attempt.cooldown;
            let is_stale = attempt.verdict == Verdict::StaleConnection;
            let settle = move |tx: &mut EngineTransaction<'_, '_>| tx.settle(&committed, &attempt);
            if !is_stale {
                permit.end(end, cooldown);
                return self.committer.commit_event(size, WritePriority::Low, settle).await;
            }
            committed = self.committer.commit_event(size, WritePriority::Normal, settle).await;
            if committed.next != NextAction::Send {
                return committed;
            }
            reuse = Reuse::Never;
        }
    }

    pub async fn make(&self, begun: &Committed, reuse: Reuse) -> Attempt {
        if !self.lease.is_held() {
            return attempt::not_made(LOST_PREFIX);
        }
        let delivery = &begun.row.delivery;
        let target = begun.settings.endpoint(delivery).zip(delivery.event());
        let gate = match target.map(|(endpoint, event)| endpoint.repeat_of(event)) {
            Some(Repeat::PaysAgain) => Some(self.record_before_writing(&begun.row).boxed()),
            _ => None,
        };
        self.sender.send(&begun.settings, delivery, reuse, gate).await
    }

    /// Whoever finds this mark after a crash, a power loss or a takeover does not send the vote again.
    async fn record_before_writing(&self, row: &StoredDelivery) -> Result<(), &'static str> {
        let (size, row) = (row.delivery.size(), row.clone());
        let mark = move |tx: &mut EngineTransaction<'_, '_>| tx.note_about_to_write(&row);
        let recorded = async {
            if !self.lease.is_held() {
                return Err(LOST_PREFIX);
            }
            if !self.committer.commit_event(size, WritePriority::Normal, mark).await {
                return Err("the delivery ended while it was connecting, so nothing was sent");
            }
            self.committer.log.sync_now().await;
            Ok(())
        };
        let too_slow = Err("the log or PostgreSQL did not answer in time, so nothing was sent");
        timeout(MAX_WAIT_BEFORE_WRITING, recorded).await.unwrap_or(too_slow)
    }

    /// Awaits a request that has no unacked message, and publishes the copy for its retry.
    pub async fn finish(self: Arc<Self>, sending: impl Future<Output = Committed>) {
        if let Committed { row, next: NextAction::Publish(queue), .. } = sending.await {
            Box::pin(self.copies.publish_if_room(row, queue)).await;
        }
    }

    pub async fn serve_backlogs(self: Arc<Self>, mut turns: BacklogTurns) {
        while let Some(permit) = turns.next().await {
            self.committer.tasks.spawn(self.clone().send_from_backlog(permit));
        }
    }

    async fn send_from_backlog(self: Arc<Self>, permit: SendPermit) {
        let endpoint = permit.endpoint.clone();
        let max_size = permit.room_for_event;
        let read = move |tx: &mut EngineTransaction<'_, '_>| {
            Ok((tx.read_backlog(&endpoint, max_size)?, tx.log.paused().clone()))
        };
        let read = self.committer.commit_event(max_size, permit.priority, read);
        let (BacklogRead { found, size, left, .. }, paused) = read.await;
        self.committer.dispatcher.set_pauses(&paused);
        permit.backlog_was_read(size, left);
        let Some((committed, waited)) = found else { return };
        self.clone().finish(self.send(committed, permit, waited, Origin::Backlog)).await;
    }
}
