//! What people do: replay, pause, test, edit endpoints, make links, reload, and look at the whole.

pub mod kept_events;
pub mod links;
mod monitor;
pub mod operator;
pub mod overview;
mod reload;
mod shared_registry;

pub use monitor::Monitor;
pub use reload::{Reloaded, Reloader};
pub use shared_registry::SharedRegistry;
