//! Who may send now, who waits, and who is parked.

mod all;
mod lane;
#[cfg(test)]
mod tests;

pub use all::{LanePermit, Lanes, SharedLimits, Use};
pub use lane::LaneLimits;
