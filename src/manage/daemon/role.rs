//! Whether this daemon has an engine just now, and so whether it can make a change.

use std::sync::{Arc, Mutex};

use crate::cluster::{ClusterStatus, not_the_leader};
use crate::engine::Engine;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::mutex::locked;
use crate::store::Replication;

#[derive(Clone, Default)]
pub struct Role {
    engine: Arc<Mutex<Option<Arc<Engine>>>>,
    pub cluster: Option<Arc<ClusterStatus>>,
}

impl Role {
    pub fn new(cluster: Option<Arc<ClusterStatus>>) -> Self {
        Self { engine: Arc::default(), cluster }
    }

    /// `None` on a standby.
    pub fn engine(&self) -> Option<Arc<Engine>> {
        locked(&self.engine).clone()
    }

    pub fn set_engine(&self, engine: Option<Arc<Engine>>) {
        *locked(&self.engine) = engine;
    }

    /// Set on a cluster's leader.
    pub fn replication(&self) -> Option<Replication> {
        self.engine()?.log.replication().cloned()
    }

    /// As far as PostgreSQL has shown it.
    pub fn leader(&self) -> Option<String> {
        let cluster = self.cluster.as_ref()?;
        if self.engine().is_some() {
            return Some(cluster.name.clone());
        }
        cluster.members().leader.filter(|leader| *leader != cluster.name)
    }

    pub fn refuse_on_standby(&self) -> Result<(), Refusal> {
        match &self.cluster {
            Some(cluster) if self.engine().is_none() => {
                let why = format!("{} is a standby", cluster.name);
                Err(Refusal::new(
                    RefusalKind::Standby,
                    not_the_leader(&why, self.leader().as_deref()),
                ))
            }
            _ => Ok(()),
        }
    }

    /// In a cluster, waits until PostgreSQL has all that is in our files.
    pub async fn wait_until_replicated(&self) -> Result<(), Refusal> {
        if self.cluster.is_none() {
            return Ok(());
        }
        let replication = self.replication();
        self.refuse_on_standby()?;
        let stopping = || Refusal::unavailable(Problem::new("the leader is changing", "try again"));
        let replication = replication.ok_or_else(stopping)?;
        replication.wait_or_fail().await.map_err(Refusal::unavailable)
    }
}
