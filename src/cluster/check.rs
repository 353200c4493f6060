//! Tries what a daemon will need of PostgreSQL and of its own files, and changes nothing.

use super::database::Database;
use super::files;
use super::postgres::{Postgres, PostgresHosts};
use super::standby::{self, Founding, different_key};
use super::status::ClusterStatus;
use crate::config::Config;
use crate::error::Problem;

pub async fn check(config: &Config, own: &ClusterStatus) -> Result<Founding, Problem> {
    let mut database = Postgres::new(PostgresHosts::new(config)?);
    let snapshot = database.begin_read().await?;
    database.end_read().await?;
    if snapshot.key_check.as_deref().is_some_and(|check| !own.key().has_sealed(check)) {
        return Err(different_key());
    }
    database.try_writing().await?;
    let local = files::peek(config, &snapshot.row);
    let Some(history) = &snapshot.row.history else { return Ok(standby::founding(&local)?) };
    let paths = [config.registry.path.clone(), config.audit.path.clone()];
    standby::plan(&snapshot, history, &local, paths)?;
    Ok(Founding::Done)
}
