//! Listings, searches and histories, for commands and pages.

pub mod actions;
mod conditions;
pub mod filter;
pub mod history;
#[cfg(test)]
pub mod inspect;
pub mod pool;
pub mod reader;
pub mod records;
pub mod report;
pub mod search;
