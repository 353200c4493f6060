//! Every change to a delivery in the log: read the row, ask `delivery` what follows, write that.
//! `Records` is one transaction, and the other files here have its methods, one subject each.
//! `Recorder` commits it, and then tells the lanes, the metrics and the alerts.

mod backlog;
mod log_lines;
mod message;
mod outage;
mod recorder;
mod records;
mod repair;
mod request;
mod reroute;

pub use backlog::BacklogRead;
pub use message::{IfBusy, Incoming};
pub use recorder::{Recorder, commit};
pub use records::{Effects, Recorded, Records};
