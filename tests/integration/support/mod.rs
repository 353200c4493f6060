//! A real broker, real sockets and the real binary. The benchmark uses these too.

pub mod broker;
pub mod browser;
pub mod cable;
pub mod client;
pub mod cluster;
pub mod nginx;
pub mod pgbouncer;
pub mod pki;
pub mod players;
pub mod portal;
pub mod postgres;
mod process;
pub mod raw_publisher;
pub mod receiver;
pub mod relay;
pub mod rig;
mod samples;
pub mod site;
mod wait;
pub mod without_id;

pub use broker::Broker;
pub use process::{Process, ROOT, command, free_port, run};
pub use receiver::{Answer, Receiver, Request};
pub use rig::Rig;
pub use samples::*;
pub use serde_json::{Value, json};
pub use wait::{block_on, wait_for, wait_until, wait_up_to};
