//! What people do. Each action has one implementation here, whether a command, the admin API or
//! the portal asks for it. Most are methods of `Manager`, and `Owner` adds the portal's rules.

mod author;
pub mod backup;
mod daemon;
pub mod deliveries;
mod endpoints;
pub mod in_cluster;
mod manager;
pub mod overview;
pub mod owners;
mod pause_and_test;
mod recording;

pub use daemon::reload::{Reloaded, Reloader};
pub use daemon::{control, monitor::Monitor, role::Role, shared_registry::SharedRegistry};
pub use endpoints::{EndpointSource, Health};
pub use manager::{Manager, no_such_delivery};
pub use pause_and_test::PauseChange;
