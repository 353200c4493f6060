//! A leader and its standbys, with a real PostgreSQL between them.

mod postgres_faults;
mod takeover;
