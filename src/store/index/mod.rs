//! Our own indexes, which cost no random page write for each delivery.

pub mod ids;
pub mod summary;
pub mod terms;
