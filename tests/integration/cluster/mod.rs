//! A leader and its standbys, with a real PostgreSQL between them.

mod chaos;
mod connecting;
mod joining;
mod links;
mod operating;
mod postgres_faults;
mod restores;
mod takeover;
mod upgrading;
mod visitors;
