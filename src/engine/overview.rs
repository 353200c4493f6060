//! The whole picture, for `hookhop status`, the page and the metrics.

use std::collections::BTreeMap;

use futures_util::future::join_all;
use serde::Serialize;
use strum::VariantArray;

use crate::audit::{self, EndpointRecord, Reader, Rfc3339};
use crate::broker::{Connection, QueueLayout};
use crate::config::Config;
use crate::delivery::Status;
use crate::endpoint::Endpoint;

#[derive(Debug, Serialize)]
pub struct Overview {
    pub counts: BTreeMap<&'static str, i64>,
    pub oldest_unfinished_at: Option<Rfc3339>,
    pub queues: Vec<Queue>,
    /// Ways in which a source queue can lose messages.
    pub warnings: Vec<String>,
    /// The worst first.
    pub endpoints: Vec<EndpointView>,
}

#[derive(Debug, Serialize)]
pub struct Queue {
    pub name: String,
    /// `None` when the broker is down, or the queue is missing or not ours to ask about.
    pub messages: Option<u32>,
}

#[derive(Debug, Serialize)]
pub struct EndpointView {
    pub name: String,
    pub protocol: Option<&'static str>,
    pub state: EndpointState,
    #[serde(flatten)]
    pub record: EndpointRecord,
}

#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Serialize,
    strum::Display,
    strum::IntoStaticStr,
    VariantArray,
)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum EndpointState {
    Paused,
    Failing,
    NotConfigured,
    NotVerified,
    Healthy,
    /// Has had no request yet.
    Idle,
}

impl Overview {
    /// `reader` is `None` before the daemon's first start. With no config, the endpoints are
    /// those that the log knows.
    pub fn read(
        reader: Option<&Reader>,
        config: Option<&Config>,
        queues: Vec<Queue>,
    ) -> audit::Result<Self> {
        let mut records = reader.map(Reader::endpoints).transpose()?.unwrap_or_default();
        let view =
            |name: String, endpoint: Option<&Endpoint>, record: EndpointRecord| EndpointView {
                name,
                protocol: endpoint.map(|endpoint| endpoint.protocol.name),
                state: state(endpoint, &record),
                record,
            };
        let mut endpoints: Vec<_> = match config.map(|config| config.endpoints.all()) {
            Some(all) => all
                .iter()
                .map(|one| {
                    view(
                        one.name.to_string(),
                        Some(one),
                        records.remove(&*one.name).unwrap_or_default(),
                    )
                })
                .collect(),
            None => records.into_iter().map(|(name, record)| view(name, None, record)).collect(),
        };
        endpoints
            .sort_by_key(|view| (view.state, std::cmp::Reverse(view.record.consecutive_failures)));
        let count = |status: &Status| {
            Ok((status.into(), reader.map_or(Ok(0), |reader| reader.count(*status))?))
        };
        Ok(Self {
            counts: Status::VARIANTS.iter().map(count).collect::<audit::Result<_>>()?,
            oldest_unfinished_at: reader.map_or(Ok(None), Reader::oldest_unfinished)?.map(Rfc3339),
            queues,
            warnings: Vec::new(),
            endpoints,
        })
    }

    pub fn endpoints_by_state(&self) -> BTreeMap<&'static str, i64> {
        let count = |state: &EndpointState| {
            (state.into(), self.endpoints.iter().filter(|view| view.state == *state).count() as i64)
        };
        EndpointState::VARIANTS.iter().map(count).collect()
    }
}

fn state(endpoint: Option<&Endpoint>, record: &EndpointRecord) -> EndpointState {
    match record {
        EndpointRecord { paused_by: Some(_), .. } => EndpointState::Paused,
        _ if endpoint.is_some_and(|endpoint| endpoint.flaw.is_some()) => {
            EndpointState::NotConfigured
        }
        _ if endpoint.is_some_and(|endpoint| !endpoint.verified) => EndpointState::NotVerified,
        EndpointRecord { consecutive_failures: 1.., .. } => EndpointState::Failing,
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
        .chain(layout.queues().map(|queue| layout.name(queue)));
    let measure = async |name: String| {
        let depth = async {
            tokio::time::timeout(std::time::Duration::from_secs(2), connection?.depth(&name))
                .await
                .ok()?
                .ok()
        };
        Queue { messages: depth.await, name }
    };
    join_all(names.map(measure)).await
}
