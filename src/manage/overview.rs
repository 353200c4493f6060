//! The whole picture, for `hookhop status`, the page and the metrics.

use std::borrow::Cow;
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use strum::VariantArray;
use tokio::time::timeout;

use crate::broker::{Connection, QueueLayout};
use crate::cluster::StandbyView;
use crate::config::Config;
use crate::delivery::diagnosis::{Code, Evidence, classify};
use crate::delivery::{AttemptDetail, Status};
use crate::endpoint::{DefinedIn, Endpoint};
use crate::named::named_enum;
use crate::store::{self, EndpointRecord, Owed, Reader, Rfc3339};

const MAX_WAIT_FOR_DEPTH: Duration = Duration::from_secs(2);
const NAMES_IN_A_GROUP: usize = 10;

#[derive(Debug, Serialize, Deserialize)]
pub struct Overview {
    #[serde(flatten)]
    pub summary: Summary,
    /// The worst first.
    pub endpoints: Vec<EndpointView>,
}

#[derive(Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Summary {
    #[serde(flatten)]
    pub daemon: DaemonView,
    pub counts: BTreeMap<String, i64>,
    pub oldest_unfinished_at: Option<Rfc3339>,
    pub queues: Vec<Queue>,
    pub endpoint_counts: BTreeMap<String, i64>,
    /// The worst first.
    pub problems: Vec<ProblemGroup>,
}

#[derive(Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct DaemonView {
    pub running: bool,
    /// `None` if the daemon was not asked.
    pub ready: Option<bool>,
    pub dry_run: bool,
    /// Why it is not ready, or on a standby, why it could not take over.
    pub obstacles: Vec<String>,
    /// Why the last reload failed, or why the config cannot be read.
    pub config_error: Option<String>,
    /// What may lose events, though the daemon works.
    pub warnings: Vec<String>,
    #[serde(flatten)]
    pub cluster: ClusterView,
}

/// Empty with no cluster.
#[derive(Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ClusterView {
    /// `None` also if the daemon is not running.
    pub role: Option<ClusterRole>,
    pub leader: Option<String>,
    #[serde(default)]
    pub standbys: Vec<StandbyView>,
}

named_enum! {
    pub enum ClusterRole {
        Leader,
        Standby,
    }
}

/// The endpoints that have one diagnosis.
#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct ProblemGroup {
    pub code: Code,
    pub title: String,
    pub message: String,
    pub count: usize,
    /// The first few.
    pub endpoints: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Queue {
    pub name: String,
    /// `None` when the broker is down, or the queue is missing or not ours to ask about.
    pub messages: Option<u32>,
}

#[derive(Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct EndpointView {
    pub name: String,
    pub protocol: Option<Cow<'static, str>>,
    pub source: Option<DefinedIn>,
    pub state: EndpointState,
    pub diagnosis: Option<Code>,
    /// Its last reply does not show whether the reward was given.
    #[serde(default)]
    pub last_unconfirmed: bool,
    /// Deliveries that a replay can still deliver.
    #[serde(default)]
    pub owed: i64,
    #[serde(flatten)]
    pub record: EndpointRecord,
}

/// One endpoint's deliveries that have not arrived, beside those that are owed.
#[derive(Clone, Copy, Debug, Serialize, utoipa::ToSchema)]
pub struct NotOwed {
    /// `pending` or `sending`.
    pub waiting: i64,
    pub in_doubt: i64,
}

named_enum! {
    pub enum EndpointState {
        Paused,
        Failing,
        NotConfigured,
        NotVerified,
        Healthy,
        /// Has had no request yet.
        Idle,
    }
}

impl std::fmt::Display for ClusterView {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.leader {
            Some(leader) => write!(f, "{leader} leads")?,
            None => f.write_str("no leader")?,
        }
        for StandbyView { name, lag_seconds } in &self.standbys {
            write!(f, "; {name} is a standby, {lag_seconds} s behind")?;
        }
        if self.standbys.is_empty() { f.write_str("; no standby") } else { Ok(()) }
    }
}

impl Overview {
    /// `reader` is `None` before the daemon's first start. With no config, the endpoints are
    /// those that the log knows. The caller fills in what the daemon and the broker say.
    pub fn read(reader: Option<&Reader>, config: Option<&Config>) -> store::Result<Self> {
        let mut records = reader.map(Reader::endpoints).transpose()?.unwrap_or_default();
        let mut endpoints = Vec::new();
        for endpoint in config.iter().flat_map(|config| config.endpoints.iter()) {
            let record = records.remove(&*endpoint.name).unwrap_or_default();
            endpoints.push(EndpointView::new(endpoint.name.to_string(), Some(endpoint), record));
        }
        let from_log = records.into_iter().filter(|_| config.is_none());
        endpoints.extend(from_log.map(|(name, record)| EndpointView::new(name, None, record)));
        if let Some((reader, config)) = reader.zip(config) {
            mark_those_that_are_owed(&mut endpoints, reader, config)?;
        }
        endpoints.sort_by(|a, b| a.rank().cmp(&b.rank()));
        let count = |status: &Status| {
            Ok((status.to_string(), reader.map_or(Ok(0), |reader| reader.count(*status))?))
        };
        let in_state = |state: &EndpointState| {
            (state.to_string(), endpoints.iter().filter(|view| view.state == *state).count() as i64)
        };
        let mut problems = group_by_diagnosis(&endpoints);
        if let Some((reader, config)) = reader.zip(config) {
            let mut removed = reader.endpoints_with_unusable()?;
            removed.retain(|name| config.endpoints.get(name).is_none());
            problems.extend(group_of_removed(&removed));
        }
        let summary = Summary {
            counts: Status::VARIANTS.iter().map(count).collect::<store::Result<_>>()?,
            oldest_unfinished_at: reader.map_or(Ok(None), Reader::oldest_unfinished)?.map(Rfc3339),
            endpoint_counts: EndpointState::VARIANTS.iter().map(in_state).collect(),
            problems,
            ..Summary::default()
        };
        Ok(Self { summary, endpoints })
    }

    /// This reads every delivery that is owed, so [`Self::read`] leaves it to those who show it.
    pub fn count_owed(&mut self, reader: &Reader, config: Option<&Config>) -> store::Result<()> {
        let owed = reader.owed_by_name(|name, server, at| {
            config
                .and_then(|config| config.endpoints.get(name))
                .is_none_or(|it| it.owns(server, at))
        })?;
        for view in &mut self.endpoints {
            view.owed = owed.get(&view.name).map_or(0, |counts| counts.owed);
        }
        Ok(())
    }
}

impl EndpointView {
    pub(super) fn new(
        name: String,
        endpoint: Option<&Endpoint>,
        mut record: EndpointRecord,
    ) -> Self {
        let server = endpoint.map(|endpoint| endpoint.server_id.as_deref().unwrap_or_default());
        if record.for_server.as_deref().zip(server).is_some_and(|(then, now)| then != now) {
            record = EndpointRecord::default();
        }
        let state = state(endpoint, &record);
        // A log of format 1 has only the status.
        let last =
            AttemptDetail { status_code: record.last_status_code, ..AttemptDetail::default() };
        let of_failure = || record.last_diagnosis.or_else(|| Some(classify(&Evidence::of(&last))));
        let diagnosis = match state {
            EndpointState::Paused if record.consecutive_failures == 0 => Some(Code::Paused),
            EndpointState::Paused | EndpointState::Failing => of_failure(),
            EndpointState::NotConfigured => Some(Code::NotConfigured),
            EndpointState::NotVerified => Some(Code::NotVerified),
            EndpointState::Healthy | EndpointState::Idle => {
                record.last_diagnosis.filter(|code| !code.is_mute())
            }
        };
        Self {
            name,
            source: endpoint.map(|it| it.source),
            protocol: endpoint.map(|it| it.protocol.name.into()),
            state,
            diagnosis,
            last_unconfirmed: record
                .last_diagnosis
                .is_some_and(|it| it.is_mute() || it.is_suspect()),
            owed: 0,
            record,
        }
    }

    /// Sets `owed`, and returns the other counts.
    pub fn count(&mut self, reader: &Reader, endpoint: &Endpoint) -> store::Result<NotOwed> {
        let Owed { owed, in_doubt } = reader.owed_to(endpoint)?;
        self.owed = owed;
        Ok(NotOwed { waiting: reader.waiting_for(endpoint)?, in_doubt })
    }

    fn rank(&self) -> impl Ord {
        (
            self.state,
            self.diagnosis.is_none(),
            Reverse(self.record.consecutive_failures),
            &self.name,
        )
    }
}

/// A server that is back stays among the problems until its players have their rewards.
fn mark_those_that_are_owed(
    views: &mut [EndpointView],
    reader: &Reader,
    config: &Config,
) -> store::Result<()> {
    let names = reader.endpoints_with_owed_or_in_doubt()?;
    for view in views.iter_mut().filter(|it| it.diagnosis.is_none() && names.contains(&it.name)) {
        let Some(endpoint) = config.endpoints.get(&view.name) else { continue };
        view.diagnosis = (reader.owed_to(endpoint)?.owed > 0).then_some(Code::Owed);
    }
    Ok(())
}

/// Broken endpoints are listed before those that work, or that somebody chose to stop.
fn group_by_diagnosis(endpoints: &[EndpointView]) -> Vec<ProblemGroup> {
    let mut groups = BTreeMap::new();
    for (code, view) in endpoints.iter().filter_map(|view| Some((view.diagnosis?, view))) {
        let group = groups.entry(code).or_insert_with(|| ProblemGroup {
            code,
            title: code.title().into(),
            message: code.remedy().into(),
            count: 0,
            endpoints: Vec::new(),
        });
        group.count += 1;
        if group.count <= NAMES_IN_A_GROUP {
            group.endpoints.push(view.name.clone());
        }
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by_key(|group| {
        (matches!(group.code, Code::Paused | Code::NotVerified | Code::Owed), Reverse(group.count))
    });
    groups
}

fn group_of_removed(names: &[Arc<str>]) -> Option<ProblemGroup> {
    let code = Code::EndpointRemoved;
    (!names.is_empty()).then(|| ProblemGroup {
        code,
        title: code.title().into(),
        message: format!("{} `hookhop cancel --endpoint NAME` does that.", code.remedy()),
        count: names.len(),
        endpoints: names.iter().take(NAMES_IN_A_GROUP).map(ToString::to_string).collect(),
    })
}

fn state(endpoint: Option<&Endpoint>, record: &EndpointRecord) -> EndpointState {
    match record {
        EndpointRecord { paused_by: Some(_), .. } => EndpointState::Paused,
        _ if endpoint.is_some_and(|endpoint| endpoint.flaw.is_some()) => {
            EndpointState::NotConfigured
        }
        _ if endpoint.is_some_and(|endpoint| !endpoint.verified) => EndpointState::NotVerified,
        EndpointRecord { consecutive_failures: 1.., .. } => EndpointState::Failing,
        _ if record.last_diagnosis.is_some_and(Code::is_suspect) => EndpointState::Failing,
        EndpointRecord { last_at: None, .. } => EndpointState::Idle,
        _ => EndpointState::Healthy,
    }
}

/// The source queues and our own, with their depths.
pub async fn queues(
    connection: Option<&Connection>,
    config: &Config,
    layout: &QueueLayout,
) -> Vec<Queue> {
    let names = config
        .sources
        .iter()
        .map(|source| source.queue.clone())
        .chain(layout.queues().filter(|_| !config.dry_run).map(|queue| layout.name(queue)));
    let depth =
        async |name: &str| timeout(MAX_WAIT_FOR_DEPTH, connection?.depth(name)).await.ok()?.ok();
    let measure = async |name: String| Queue { messages: depth(&name).await, name };
    join_all(names.map(measure)).await
}
