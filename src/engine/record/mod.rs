//! Every change to a delivery in the log: read the row, ask `delivery` what follows, write that.
//! Most files here are methods of `EngineTransaction`, one subject each. `Committer` commits one,
//! and then tells the lanes, the metrics and the alerts.

mod backlog;
mod catch_up;
mod claims;
mod committer;
mod log_lines;
mod message;
mod offers;
mod outage;
mod probe;
mod receiver;
mod repair;
mod request;
mod reroute;
mod successors;
mod transaction;

pub use backlog::BacklogRead;
pub use catch_up::{CatchUpRound, CatchUpStep};
pub use committer::{Committer, commit};
pub use message::{IfBusy, Incoming};
pub use successors::{move_to_successors, wake_later_steps};
pub use transaction::{Committed, Effects, EngineTransaction};
