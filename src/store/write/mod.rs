//! Changes the log. `writer` groups work into transactions, and `durability` gets them onto the disk.

mod actions;
pub mod cache;
pub mod connection;
pub mod dry_run;
pub mod durability;
pub mod generation;
pub mod health;
pub mod retention;
pub mod transaction;
pub mod wal_limit;
pub mod writer;
