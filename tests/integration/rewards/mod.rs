//! Each vote is rewarded once, or is owed, or is listed for a person to decide.

mod counting;
mod deciding;
mod hosts;
mod in_doubt;
mod replies;
