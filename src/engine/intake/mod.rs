//! The start of the pipeline: a message becomes its deliveries, or a row that says why it has none.

pub mod direct_to_backlog;
pub mod generated_ids;
pub mod held;
pub mod routing;
pub mod unpack;
