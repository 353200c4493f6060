//! Background work on the log: repairs, pruning, and filling a lost log from the broker.

pub mod lost_log;
pub mod maintenance;
pub mod retention;
