//! Makes the request of a delivery that is `sending` in the log, and records its result. Deliveries
//! from a backlog start here, since they have no message.

use std::sync::Arc;
use std::time::Duration;

use super::attempt::{self, Attempt, Sender};
use super::copies::Copies;
use super::dispatch::{BacklogTurns, SendPermit};
use super::open::OpenDeliveries;
use super::spacing::Spacing;
use crate::delivery::scheduler::RequestEnd;
use crate::delivery::{FailureCause, NextAction, Verdict};
use crate::engine::Lease;
use crate::engine::record::{BacklogRead, Committed, Committer, EngineTransaction};
use crate::store::WritePriority;
use crate::transport::Reuse;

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
    ) -> Committed {
        self.committer.metrics.observe_delay(waited);
        let size = committed.row.delivery.size();
        let _open = self.open.add(committed.row.delivery.id);
        let lane = committed.settings.lane_settings(&permit.endpoint);
        if let Some(spacing) = lane.and_then(|lane| lane.limits.spacing) {
            Box::pin(self.spacing.wait(&permit.endpoint, spacing)).await;
        }
        let mut reuse = Reuse::Allowed;
        loop {
            // A reply that came while the process stood still says nothing of the receiver's pace.
            let stopwatch = committed.settings.http.stalls.deadline(Duration::ZERO);
            let mut attempt = self.make(&committed, reuse).await;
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
            return attempt::not_made("hookhop lost its hold on the prefix, and sent nothing");
        }
        self.sender.send(&begun.settings, &begun.row.delivery, reuse).await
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
        // Otherwise a jump of the clock during this wait would make it look interrupted.
        let open = self.open.add(committed.row.delivery.id);
        // The row may be only in this log, as after a replay, and a standby must have it first.
        let may_send = self.committer.log.pass_barrier().await;
        drop(open);
        if may_send {
            self.clone().finish(self.send(committed, permit, waited)).await;
        } else {
            self.clone().finish(self.put_back(committed, permit)).await;
        }
    }

    /// Ends a turn with no request. That uses no attempt.
    async fn put_back(&self, committed: Committed, permit: SendPermit) -> Committed {
        let mut attempt =
            attempt::not_made("PostgreSQL did not answer in time, so nothing was sent");
        attempt.repeats_own_fault = permit.follows_own_fault;
        permit.end(RequestEnd::OwnFault, None);
        let size = committed.row.delivery.size();
        let settle = move |tx: &mut EngineTransaction<'_, '_>| tx.settle(&committed, &attempt);
        self.committer.commit_event(size, WritePriority::Low, settle).await
    }
}
