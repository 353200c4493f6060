//! A leader and its standbys, with a real PostgreSQL between them.

mod joining;
mod postgres_faults;
mod takeover;
