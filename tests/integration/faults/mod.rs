//! Faults of our own: the broker, the log, and this machine.

mod broker;
mod broker_setup;
mod log;
mod machine;
