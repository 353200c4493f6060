//! Reads the fields of each kind of event.

pub mod other;
pub mod referral;
pub mod vote;
