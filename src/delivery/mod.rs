//! Every decision about a delivery: what a message or a reply means for it, when it may be sent, and
//! when its message may be acked. There is no I/O here, and the time is passed in. `engine` carries
//! the decisions out.

pub mod ack;
pub mod admission;
pub mod alert;
mod arrival;
pub mod backlog;
pub mod clock;
pub mod diagnosis;
pub mod endpoint_events;
pub mod envelope;
mod id;
pub mod offer;
mod schedule;
pub mod scheduler;
mod settle;
mod state;
mod status;

pub use admission::Admission;
pub use arrival::{Arrival, arrive, stop_waiting};
pub use id::DeliveryId;
pub use schedule::{CopyQueue, MAX_RETRY_AFTER, Schedule, WaitDelays};
pub use settle::{Verdict, about_to_write, probe_failed, repeat_failed, settle};
pub use state::{
    AttemptDetail, AttemptEntry, Delivery, NextAction, Payload, Progress, RetryRules, State,
    Transition,
};
pub use status::{FailureCause, PauseCause, Reason, Status};
