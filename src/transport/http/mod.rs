//! HTTP/1.1 for receivers that get it wrong. `client` makes one request, on a connection from
//! `pool` or `connect`, and `reply` reads whatever comes back.

mod body;
mod client;
mod connect;
mod head;
mod origin;
mod pool;
mod proxy;
mod reply;
mod request;

pub use client::{HttpClient, Reuse};
pub use connect::Stream;
pub use request::show_request;
