//! MMOLove's contracts: a vote in two forms, and a referral.

pub mod referral;
pub mod reward;
pub mod reward_get;
mod signature;
