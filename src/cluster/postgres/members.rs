//! The table in which each daemon says that it is there.

use std::time::Duration;

use super::session::{Params, Session};
use crate::cluster::error::Result;

const MAX_MEMBERS: i64 = 64;

#[derive(Clone, Debug, Default)]
pub struct Member {
    pub name: String,
    /// Tells daemons of one name apart, and stays the same across their restarts.
    pub id: String,
    pub is_leader: bool,
    pub lag: Duration,
    /// Fingerprints of these parts of its config files.
    pub endpoints: String,
    pub sources: String,
    /// Since it last wrote its row.
    pub age: Duration,
}

/// Writes `own`, forgets those that are long gone, and returns all.
pub async fn exchange(
    session: &Session,
    prefix: &str,
    own: Option<&Member>,
) -> Result<Vec<Member>> {
    if let Some(own) = own {
        let save = "WITH gone AS (
                DELETE FROM hookhop_members WHERE prefix = $1 AND (name, id) <> ($2, $3) AND written_at < now() - interval '1 day'
            ) INSERT INTO hookhop_members VALUES ($1, $2, $3, $4, $5, $6, $7, now())
            ON CONFLICT (prefix, name, id) DO UPDATE
            SET is_leader = $4, lag_seconds = $5, endpoints = $6, sources = $7, written_at = now()";
        let lag = own.lag.as_secs_f64();
        let params: &Params<'_> =
            &[&prefix, &own.name, &own.id, &own.is_leader, &lag, &own.endpoints, &own.sources];
        session.query(save, params).await?;
    }
    let select = "SELECT name, id, is_leader, lag_seconds, endpoints, sources,
        extract(epoch FROM now() - written_at)::float8
        FROM hookhop_members WHERE prefix = $1 ORDER BY written_at DESC LIMIT $2";
    let mut members = Vec::new();
    for row in &session.query(select, &[&prefix, &MAX_MEMBERS]).await? {
        let span = |place| -> Result<_> {
            Ok(Duration::try_from_secs_f64(session.get(row, place)?).unwrap_or_default())
        };
        members.push(Member {
            name: session.get(row, 0)?,
            id: session.get(row, 1)?,
            is_leader: session.get(row, 2)?,
            lag: span(3)?,
            endpoints: session.get(row, 4)?,
            sources: session.get(row, 5)?,
            age: span(6)?,
        });
    }
    members.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(members)
}
