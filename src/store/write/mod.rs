//! Changes the log. `writer` groups work into transactions, and `durability` gets them onto the disk.

pub mod cache;
pub mod connection;
pub mod copying;
pub mod dry_run;
pub mod durability;
mod expected;
pub mod generation;
mod handover;
pub mod health;
pub mod outages;
pub mod pauses;
pub mod retention;
pub mod transaction;
mod wal_limit;
pub mod writer;
