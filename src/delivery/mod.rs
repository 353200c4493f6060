//! Every decision about a delivery. No I/O; the time is passed in.

pub mod ack;
pub mod alert;
pub mod diagnosis;
pub mod envelope;
mod id;
pub mod lanes;
pub mod reentry;
mod schedule;
mod settle;
#[cfg(test)]
mod simulation;
mod state;
mod status;
mod table;

pub use id::DeliveryId;
pub use schedule::{CopyQueue, Schedule, WaitDelays};
pub use settle::{Ending, Outcome, Verdict, settle};
pub use state::{
    AttemptDetail, AttemptEntry, Delivery, NextAction, Payload, Progress, RetryRules, State,
    Transition,
};
pub use status::{FailureCause, Reason, Status};
pub use table::{Admission, Arrival, arrive, is_surplus};
