//! Every change to a delivery in the log: read the row, ask `delivery` what follows, and `apply` that.
//! Most files here are methods of `EngineTransaction`, one subject each. `Committer` commits one,
//! and then tells the lanes, the metrics and the alerts.

mod apply;
mod backlog;
mod committer;
mod log_lines;
mod message;
mod repair;
mod request;
mod reroute;
mod transaction;

pub use apply::Target;
pub use backlog::BacklogRead;
pub use committer::{Committer, PAUSE_BETWEEN_BATCHES};
pub use message::{IfBusy, Incoming};
pub use transaction::{Committed, Effects, EngineTransaction};
