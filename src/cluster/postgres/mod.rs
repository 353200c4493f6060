//! The real PostgreSQL: connecting, its schema, and the statements behind `Database`.

mod database;
mod error;
mod hosts;
mod members;
mod pooler;
mod rows;
mod schema;
mod session;
mod text;
mod url;

pub use database::Postgres;
pub use hosts::PostgresHosts;
pub use members::Member;
