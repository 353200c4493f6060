//! Carries out the decisions of `delivery` against the broker, the log and the receivers. Start at
//! `pipeline`, which is a message's path from bytes to ack. `daemon` makes these parts, and hands
//! each the others that it uses.

pub mod features;
pub mod intake;
mod metrics;
mod parts;
mod pipeline;
pub mod record;
mod running;
pub mod send;
mod session;
mod settings;
pub mod upkeep;

pub use metrics::Metrics;
pub use parts::DeliveryParts;
pub use pipeline::Pipeline;
pub use running::Engine;
pub use send::dispatch::Dispatcher;
pub use session::consumers::{Consumers, StartOrReload};
pub use session::{connection::Session, lease::Lease};
pub use settings::{CurrentSettings, Settings, add_registry};
