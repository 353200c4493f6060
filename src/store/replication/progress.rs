//! How far a leader has replicated its two files. It does so in *rounds*, each of which takes all
//! that was committed before it began.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until};

use crate::error::Problem;
use crate::fault::Fault;

/// One leader's, for one epoch.
#[derive(Clone)]
pub struct Replication(Arc<Shared>);

struct Shared {
    epoch_id: String,
    fault: Fault,
    rounds_begun: AtomicU64,
    /// The round that has the last transaction which raised a barrier.
    barrier: AtomicU64,
    replicated: watch::Sender<Replicated>,
    wanted: Notify,
    wanted_now: Notify,
}

#[derive(Clone, Copy, Default)]
struct Replicated {
    last_round: Option<Round>,
    /// A round has failed since then.
    has_failed: bool,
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

    pub fn new(epoch_id: String, fault: Fault) -> Self {
        Self(Arc::new(Shared {
            epoch_id,
            fault,
            rounds_begun: 0.into(),
            barrier: 0.into(),
            replicated: watch::Sender::default(),
            wanted: Notify::new(),
            wanted_now: Notify::new(),
        }))
    }

    pub fn epoch_id(&self) -> &str {
        &self.0.epoch_id
    }

    /// Waits until everything committed so far is in PostgreSQL.
    pub async fn wait(&self) {
        self.wait_for_round(self.0.rounds_begun.load(SeqCst) + 1).await;
    }

    /// To be called after a commit, before anyone has seen its result.
    pub fn raise_barrier(&self) {
        self.0.barrier.store(self.0.rounds_begun.load(SeqCst) + 1, SeqCst);
    }

    pub async fn pass_barrier(&self) {
        self.wait_for_round(self.0.barrier.load(SeqCst)).await;
    }

    async fn wait_for_round(&self, number: u64) {
        let has_it =
            |replicated: &Replicated| replicated.last_round.is_some_and(|it| it.number >= number);
        if !has_it(&self.0.replicated.borrow()) {
            self.0.wanted.notify_one();
            self.wait_for(has_it).await;
        }
    }

    /// Has the next round begin as soon as it can.
    pub fn hurry(&self) {
        self.0.wanted_now.notify_one();
    }

    /// For a caller who waits for a reply, and must hear of a fault.
    pub async fn wait_or_fail(&self) -> Result<(), Problem> {
        self.hurry();
        tokio::select! {
            biased;
            replicated = self.0.fault.or_fail(self.wait()) => replicated,
            () = self.wait_for(|replicated| replicated.epoch_has_ended) => {
                Err(Problem::new("this machine has stopped being the leader", "try the leader"))
            }
        }
    }

    pub fn allows_requests(&self) -> bool {
        self.0.replicated.borrow().allows_requests()
    }

    pub async fn wait_until_requests_are_allowed(&self) {
        self.wait_for(Replicated::allows_requests).await;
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
        Round { number: self.0.rounds_begun.fetch_add(1, SeqCst) + 1, began_at: Instant::now() }
    }

    /// PostgreSQL has committed it, under our epoch.
    pub fn confirm(&self, round: Round) {
        self.0.replicated.send_modify(|replicated| {
            replicated.last_round = Some(round);
            replicated.has_failed = false;
        });
    }

    /// A request that started now might never get its result into PostgreSQL.
    pub fn note_failed_round(&self) {
        self.0.replicated.send_modify(|replicated| replicated.has_failed = true);
    }

    pub fn end_epoch(&self) {
        self.0.replicated.send_modify(|replicated| replicated.epoch_has_ended = true);
    }

    async fn wait_for(&self, holds: impl FnMut(&Replicated) -> bool) {
        let _ = self.0.replicated.subscribe().wait_for(holds).await;
    }
}

impl Replicated {
    fn allows_requests(&self) -> bool {
        let is_recent = |round: Round| round.began_at.elapsed() < Replication::LEASE;
        self.last_round.is_some_and(is_recent) && !self.has_failed && !self.epoch_has_ended
    }
}
