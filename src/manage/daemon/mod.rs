//! What only a running daemon has: its open registry, its reloads, its view of itself, and the socket
//! on which commands reach it.

pub mod control;
pub mod monitor;
pub mod reload;
pub mod role;
pub mod shared_registry;
