//! What leaves the daemon: requests to receivers, each in its turn, and copies to the broker.

pub mod attempt;
pub mod copies;
pub mod dispatch;
pub mod exchange;
pub mod open;
pub mod requests;
pub mod sender;
mod spacing;
