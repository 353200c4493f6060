//! A leader and its standbys, with a real PostgreSQL between them.

mod takeover;
