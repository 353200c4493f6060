//! Whether the daemon is doing its work, and why not.

use std::sync::Arc;

use tokio_util::task::TaskTracker;

use crate::engine::{Consumers, Session};
use crate::fault::Fault;

pub struct Readiness {
    pub session: Arc<Session>,
    pub consumers: Arc<Consumers>,
    pub tasks: TaskTracker,
    /// Besides the session's: those of the log, the publisher and so on.
    pub faults: Vec<Fault>,
}

impl Readiness {
    /// Empty when the daemon is ready.
    pub fn not_ready_reasons(&self) -> Vec<String> {
        if self.tasks.is_closed() {
            return vec!["shutting down".into()];
        }
        let faults = [&self.session.fault].into_iter().chain(&self.faults);
        let mut reasons: Vec<_> =
            faults.filter_map(Fault::problem).map(|problem| problem.what).collect();
        if reasons.is_empty() {
            reasons = self.consumers.not_ready_reasons();
        }
        if reasons.is_empty() && self.session.connection().is_none() {
            reasons.push("connecting to the broker".into());
        }
        reasons
    }
}
