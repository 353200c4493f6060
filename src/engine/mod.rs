//! Carries out the decisions of `delivery` against the broker, the log and the receivers. Start at
//! `pipeline`, which is a message's path from bytes to ack. `daemon` makes these parts, and hands
//! each the others that it uses.

mod attempt;
mod claims;
mod consumers;
mod dispatch;
pub mod intake;
mod lease;
pub mod maintenance;
mod metrics;
pub mod operator;
pub mod overview;
mod pipeline;
mod readiness;
pub mod recall;
mod record;
pub mod reentry;
mod report;
mod session;
mod settings;
mod shutdown;

pub use consumers::{Consumers, Occasion};
pub use dispatch::Dispatcher;
pub use metrics::{DaemonState, Metrics};
pub use pipeline::Pipeline;
pub use readiness::Readiness;
pub use session::Session;
pub use settings::{CurrentSettings, Settings};
pub use shutdown::{Phase, Shutdown};
