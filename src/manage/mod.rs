//! What people do. Each action has one implementation here, whether a command, the admin API or
//! the portal asks for it. Most are methods of `Manager`, and `Owner` adds the portal's rules.

pub mod backup;
pub mod commands;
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
pub use daemon::{monitor::Monitor, role::Role, shared_registry::SharedRegistry};
pub use endpoints::{Health, ImportedEndpoints};
pub use manager::Manager;
pub use pause_and_test::PauseChange;
