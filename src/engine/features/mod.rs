//! The features that a vote's path can do without. Each has a folder, with its own SQL.

pub mod catch_up;
pub mod claims;
mod confirmations;
pub mod erasure;
pub mod handover;
mod outages;
pub mod probes;
mod referrals;
