//! Each daemon notes in PostgreSQL that it is there, and sees the others. Nothing but reports depends on it.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::time::sleep;

use super::database::{ClusterRow, Database};
use super::postgres::{Member, Postgres, PostgresHosts};
use super::status::{ClusterStatus, Members, StandbyView};
use crate::config::{Config, host_name};
use crate::endpoint::DefinedIn;
use crate::error::Problem;
use crate::store::blocking;

const REPORT_EVERY: Duration = Duration::from_millis(500);
/// A daemon that has not written for this long is not listed.
const GONE_AFTER: Duration = Duration::from_secs(5);

/// `config` gives the config in force, and a handle that is new after each reload.
pub async fn report_forever<Reload, Never>(
    hosts: PostgresHosts,
    status: Arc<ClusterStatus>,
    config: impl Fn() -> (Arc<Config>, Weak<Reload>),
    is_leader: impl Fn() -> bool,
) -> Never {
    let mut database = Postgres::new(hosts);
    let mut known = Weak::new();
    let mut own = Member::default();
    loop {
        let (config, reload) = config();
        if !std::mem::replace(&mut known, reload).ptr_eq(&known) {
            let status = status.clone();
            own = blocking(move || describe(&config, &status)).await;
        }
        own.is_leader = is_leader();
        own.lag = if own.is_leader { Duration::ZERO } else { status.lag() };
        let seen = database.members(Some(&own)).await;
        if seen.is_err() {
            database.disconnect();
        }
        let members = seen.map(|(row, all)| compare(&row, &all, Some(&own)));
        status.set_members(members.unwrap_or_default());
        sleep(REPORT_EVERY).await;
    }
}

pub struct Seen {
    pub members: Members,
    /// The host that answered.
    pub address: String,
}

/// For a command. It changes nothing.
pub async fn look(config: &Config) -> Result<Seen, Problem> {
    let mut database = Postgres::new(PostgresHosts::new(config)?);
    let (row, all) = database.members(None).await?;
    let members = compare(&row, &all, None);
    Ok(Seen { members, address: database.address() })
}

fn describe(config: &Config, status: &ClusterStatus) -> Member {
    let fingerprint = |text: String| status.key().fingerprint(text.as_bytes());
    let of_files =
        config.endpoints.in_order().into_iter().filter(|it| it.source == DefinedIn::File);
    let endpoints = of_files
        .map(|it| fingerprint(serde_json::json!([it.name, it.unmasked_json()]).to_string()));
    let mut sources: Vec<_> =
        config.sources.iter().map(|it| (&it.queue, it.mapping.to_toml())).collect();
    sources.sort();
    Member {
        name: status.name.clone(),
        id: fingerprint(format!(
            "{} {:?}",
            host_name(),
            std::path::absolute(&config.audit.path).ok()
        )),
        endpoints: fingerprint(endpoints.collect()),
        sources: fingerprint(serde_json::json!(sources).to_string()),
        ..Member::default()
    }
}

fn compare(row: &ClusterRow, all: &[Member], own: Option<&Member>) -> Members {
    let present: Vec<_> = all.iter().filter(|member| member.age < GONE_AFTER).collect();
    let standby = |member: &&Member| StandbyView {
        name: member.name.clone(),
        // Rounded up, so that one which has only just started is not shown as caught up.
        lag_seconds: (member.lag.as_secs_f64() * 10.0).ceil() / 10.0,
    };
    let mut warnings = Vec::new();
    if let Some(first) = own.or(present.first().copied()) {
        for other in present.iter().filter(|other| other.id != first.id) {
            let differences = [
                ("endpoints", other.endpoints != first.endpoints),
                ("sources", other.sources != first.sources),
            ];
            for (what, _) in differences.into_iter().filter(|(_, differs)| *differs) {
                warnings.push(format!(
                    "the config files of {} and {} have different {what}; hint: give both the same, and reload",
                    first.name, other.name
                ));
            }
            if other.name == first.name {
                let name = &first.name;
                warnings.push(format!(
                    "two machines are named {name}; hint: give each its own cluster.name"
                ));
            }
        }
    }
    Members {
        leader: (row.epoch > 0 && row.age < GONE_AFTER).then(|| row.leader.clone()),
        standbys: present.iter().filter(|it| !it.is_leader).map(standby).collect(),
        warnings,
    }
}
