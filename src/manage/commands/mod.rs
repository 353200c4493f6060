//! How a command gets its change made, since only one process writes. While a daemon runs, the
//! command's `Client` hands each request to it over a socket, where `server` carries it out. With no
//! daemon, the client takes the log's lock and carries out the same request itself.

mod author;
mod client;
mod requests;
pub mod server;
mod socket;

pub use client::{Client, ask_daemon};
pub use requests::{Changes, Request};
