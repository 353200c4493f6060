//! How far a shutdown has come, and the tasks that it waits for.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::watch;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd)]
pub enum Phase {
    #[default]
    Running,
    /// Nothing new starts. Open requests finish and are recorded.
    Draining,
    /// Whatever is not acked by now goes back to the broker.
    Closing,
}

#[derive(Clone, Default)]
pub struct Shutdown {
    phase: watch::Sender<Phase>,
    tasks: Arc<AtomicUsize>,
}

impl Shutdown {
    pub fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    pub fn has_begun(&self) -> bool {
        *self.phase.borrow() != Phase::Running
    }

    pub async fn reached(&self, phase: Phase) {
        let _ = self.phase.subscribe().wait_for(|now| *now >= phase).await;
    }

    /// Starts work that a shutdown waits for.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        let tasks = self.tasks.clone();
        // Boxed, or the wrapper below would hold a second copy of a large future.
        let work = Box::pin(work);
        tasks.fetch_add(1, Relaxed);
        tokio::spawn(async move {
            work.await;
            tasks.fetch_sub(1, Relaxed);
        });
    }

    pub fn tasks_are_done(&self) -> bool {
        self.tasks.load(Relaxed) == 0
    }
}
