//! Decides which delivery may be sent now, so that no endpoint delays another. Each endpoint has a
//! `lane`, whose `width` follows its receiver's replies, and which `doubts` holds back while none come.
//! `limits` and `rates` are what the lanes share, and `machine` is the state machine over all of them:
//! events go in, and actions come out.

mod doubts;
mod lane;
mod lane_settings;
mod limits;
mod machine;
mod rates;
#[cfg(test)]
mod tests;
mod width;

pub use lane::{MAX_LANE_WAIT, Waiter};
pub use lane_settings::{Cooldown, LaneLimits, LaneSettings, RequestEnd, SLOW_AFTER, SharedRate};
pub use limits::SharedLimits;
pub use machine::{Action, BacklogLeft, RequestId, Scheduler};
