//! Our hold on the broker: the connection, the prefix's lease, and a consumer on each queue.

pub mod connection;
pub mod consumers;
mod generation;
pub mod lease;
pub mod readiness;
pub mod rival;
