//! The log as a work queue: the queries that find what is to be sent, woken or given up next.

pub mod backlog;
pub mod notices;
pub mod overdue;
pub mod owed;
pub mod silence;
