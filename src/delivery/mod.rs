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
pub use schedule::{Ladder, Route, Schedule};
pub use settle::{Ending, Outcome, Verdict, settle};
pub use state::{Detail, Entry, Next, Payload, Position, Rules, State, Step, Subject};
pub use status::{Cause, Reason, Status};
pub use table::{Arrival, Gate, arrive, is_surplus};
