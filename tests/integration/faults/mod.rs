//! Faults of our own: the broker, the log, and this machine.

mod broker;
mod broker_setup;
mod damaged_rows;
mod limits;
mod log;
mod machine;
mod registry;
