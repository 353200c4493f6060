//! What people do. Each action has one implementation here, whether a command, the admin API or
//! the portal asks for it. Most are methods of `Manager`, and `Owner` adds the portal's rules.

pub mod backup;
pub mod control;
mod endpoints;
pub mod held;
mod kept_events;
pub mod links;
mod manager;
mod monitor;
pub mod overview;
pub mod owner;
mod owner_limits;
mod pause_and_test;
mod reload;
pub mod replay;
mod shared_registry;

pub use endpoints::EndpointSource;
pub use manager::{Manager, no_such_delivery};
pub use monitor::Monitor;
pub use pause_and_test::PauseChange;
pub use reload::{Reloaded, Reloader};
pub use shared_registry::SharedRegistry;
