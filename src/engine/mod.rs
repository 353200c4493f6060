//! Carries out the decisions of `delivery` against the broker, the log and the receivers. Start at
//! `pipeline`, which is a message's path from bytes to ack. `daemon` makes these parts, and hands
//! each the others that it uses.

mod attempt;
mod bulk;
mod consumers;
mod copies;
mod dispatch;
mod endpoints;
mod generated_ids;
mod held;
pub mod intake;
pub mod kept_events;
mod lease;
pub mod links;
mod lost_log;
mod maintenance;
mod metrics;
mod monitor;
pub mod operator;
pub mod overview;
mod parts;
mod pipeline;
mod probes;
mod readiness;
mod record;
mod reload;
mod report;
mod requests;
mod retention;
mod session;
mod settings;
mod shutdown;
#[cfg(test)]
mod simulation;
mod unpack;

pub use attempt::Network;
pub use consumers::{Consumers, StartOrReload};
pub use dispatch::Dispatcher;
pub use endpoints::EndpointStore;
pub use lease::Lease;
pub use lost_log::recover_backlogs;
pub use metrics::{DaemonState, Metrics};
pub use monitor::Monitor;
pub use parts::DeliveryParts;
pub use pipeline::Pipeline;
pub use probes::probe_forever;
pub use readiness::Readiness;
pub use reload::{Reloaded, Reloader};
pub use retention::prune_forever;
pub use session::Session;
pub use settings::{CurrentSettings, Settings, add_registry};
pub use shutdown::{Phase, Shutdown};
