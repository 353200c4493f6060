//! A leader and its standbys, with a real PostgreSQL between them.

mod chaos;
mod joining;
mod operating;
mod postgres_faults;
mod takeover;
