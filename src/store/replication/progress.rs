//! How far a cluster's leader has copied its two files. The cluster copies in *rounds*, each of which
//! takes all that was committed before it began. Acks, replies and requests wait here.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until};

use crate::error::Problem;
use crate::fault::Fault;
use crate::mutex::locked;

/// One leader's, for one epoch.
#[derive(Clone)]
pub struct Replication(Arc<Shared>);

struct Shared {
    epoch_id: String,
    fault: Fault,
    pending: Mutex<Pending>,
    copied: watch::Sender<Replicated>,
    wanted: Notify,
    wanted_now: Notify,
}

#[derive(Default)]
struct Pending {
    rounds_begun: u64,
    /// Deliveries past this seq must not be sent until the next round has ended.
    held_for_next_round: Option<i64>,
    held_for_open_round: Option<i64>,
}

#[derive(Clone, Copy, Default)]
struct Replicated {
    last_round: Option<Round>,
    epoch_has_ended: bool,
}

#[derive(Clone, Copy)]
pub struct Round {
    number: u64,
    pub began_at: Instant,
}

impl Replication {
    /// Requests may start for this long after the beginning of the last confirmed round. A new leader
    /// waits as long before it sends, so this may never grow.
    pub const LEASE: Duration = Duration::from_secs(1);

    /// How many batches of long work may be written before they are waited for.
    pub const BATCHES_AHEAD: usize = 8;

    pub fn new(epoch_id: String, fault: Fault) -> Self {
        Self(Arc::new(Shared {
            epoch_id,
            fault,
            pending: Mutex::default(),
            copied: watch::Sender::default(),
            wanted: Notify::new(),
            wanted_now: Notify::new(),
        }))
    }

    pub fn epoch_id(&self) -> &str {
        &self.0.epoch_id
    }

    /// Waits until everything committed so far, by any process, is in PostgreSQL.
    pub async fn wait(&self) {
        let begun = locked(&self.0.pending).rounds_begun;
        self.0.wanted.notify_one();
        self.wait_for(|copied| copied.last_round.is_some_and(|round| round.number > begun)).await;
    }

    /// For a caller who waits for a reply, and must hear of a fault.
    pub async fn wait_or_fail(&self) -> Result<(), Problem> {
        self.0.wanted_now.notify_one();
        tokio::select! {
            biased;
            copied = self.0.fault.or_fail(self.wait()) => copied,
            () = self.wait_for(|copied| copied.epoch_has_ended) => {
                Err(Problem::new("this machine has stopped being the leader", "try the leader"))
            }
        }
    }

    pub fn allows_requests(&self) -> bool {
        self.0.copied.borrow().allows_requests()
    }

    pub async fn wait_until_requests_are_allowed(&self) {
        self.wait_for(Replicated::allows_requests).await;
    }

    /// For a commit that has changed what may be sent, before anyone has seen its result.
    pub fn hold_deliveries_after(&self, seq: i64) {
        let held = &mut locked(&self.0.pending).held_for_next_round;
        *held = Some(held.map_or(seq, |held| held.min(seq)));
    }

    pub fn awaits_copy(&self, seq: i64) -> bool {
        let pending = locked(&self.0.pending);
        let mut holds = pending.held_for_next_round.into_iter().chain(pending.held_for_open_round);
        holds.any(|after| seq > after)
    }

    /// Resolves at once for a waiting caller, from `soonest` for a waiting ack, and else at `latest`.
    pub async fn next_round_is_due(&self, soonest: Instant, latest: Instant) {
        let is_wanted = async {
            sleep_until(soonest).await;
            self.0.wanted.notified().await;
        };
        tokio::select! {
            biased;
            () = self.0.wanted_now.notified() => {}
            () = is_wanted => {}
            () = sleep_until(latest) => {}
        }
    }

    /// To be called before the files are read.
    pub fn begin_round(&self) -> Round {
        let mut pending = locked(&self.0.pending);
        pending.rounds_begun += 1;
        let holds = pending.held_for_next_round.take().into_iter();
        pending.held_for_open_round = holds.chain(pending.held_for_open_round).min();
        Round { number: pending.rounds_begun, began_at: Instant::now() }
    }

    /// PostgreSQL has committed it, under our epoch.
    pub fn confirm(&self, round: Round) {
        locked(&self.0.pending).held_for_open_round = None;
        self.0.copied.send_modify(|copied| copied.last_round = Some(round));
    }

    pub fn end_epoch(&self) {
        self.0.copied.send_modify(|copied| copied.epoch_has_ended = true);
    }

    async fn wait_for(&self, holds: impl FnMut(&Replicated) -> bool) {
        let _ = self.0.copied.subscribe().wait_for(holds).await;
    }
}

impl Replicated {
    fn allows_requests(&self) -> bool {
        let is_recent = |round: Round| round.began_at.elapsed() < Replication::LEASE;
        self.last_round.is_some_and(is_recent) && !self.epoch_has_ended
    }
}
