//! A leader and its standbys, with a real PostgreSQL between them.

mod joining;
mod operating;
mod postgres_faults;
mod takeover;
