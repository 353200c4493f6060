//! What lasts as long as the daemon: its role, its open registry, its reloads and its view of itself.

pub mod monitor;
pub mod reload;
pub mod role;
pub mod shared_registry;
