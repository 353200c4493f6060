//! The log's file and its tables: versions, migrations, columns and backups.

pub mod backup;
pub mod columns;
pub mod file;
pub mod lock;
