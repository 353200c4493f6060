//! How an action reaches the log and the registry. A `Manager` exists only in the process that holds
//! the log's lock: the daemon, or a command that has found none.

use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::timeout;

use super::SharedRegistry;
use super::in_cluster::{may_not_be_saved, nothing_was_changed};
use crate::action::Author;
use crate::config::Config;
use crate::endpoint::Endpoint;
use crate::engine::Engine;
use crate::engine::record::{Committer, EngineTransaction};
use crate::error::{Problem, Refusal};
use crate::mutex::locked;
use crate::registry::Registry;
use crate::store::{self, Log, Reader, ReaderPool};

const MAX_WAIT_BEFORE_CHANGE: Duration = Duration::from_secs(8);

pub(super) type Result<T> = std::result::Result<T, Refusal>;

#[derive(Clone)]
pub struct Manager {
    pub(super) author: Author,
    pub(super) readers: ReaderPool,
    pub(super) registry: SharedRegistry,
    /// Why this caller can have nothing to do with the registry.
    pub(super) registry_is_closed: Option<Problem>,
    /// For a command to print. The daemon logs them in any case.
    pub(super) warnings: Arc<Mutex<Vec<String>>>,
    /// A command's, which has no engine.
    pub(super) own_committer: Arc<OnceLock<Arc<Committer>>>,
    /// Actions run here or in the engine, so that they end even if their caller hangs up.
    pub(super) runtime: Handle,
}

pub fn no_such_delivery() -> Refusal {
    let what = "the log has no delivery with that id";
    Refusal::not_found(Problem::new(what, "it may have been pruned"))
}

impl Manager {
    pub fn new(registry: SharedRegistry, readers: ReaderPool) -> Self {
        Self {
            author: Author::Hookhop,
            registry_is_closed: None,
            warnings: Arc::default(),
            own_committer: Arc::default(),
            runtime: Handle::current(),
            registry,
            readers,
        }
    }

    /// The same, for what this author does.
    pub fn acting_as(&self, author: Author) -> Self {
        Self { author, warnings: Arc::default(), ..self.clone() }
    }

    /// For the simulation, which has no engine.
    #[cfg(test)]
    pub fn with_committer(self, committer: Arc<Committer>) -> Self {
        Self { own_committer: Arc::new(committer.into()), ..self }
    }

    pub(super) fn engine(&self) -> Option<Arc<Engine>> {
        self.registry.role.engine()
    }

    pub fn refuse_on_standby(&self) -> Result<()> {
        self.registry.role.refuse_on_standby()
    }

    /// With the registry's endpoints as they are now.
    pub fn config(&self) -> Result<Arc<Config>> {
        let config = self.registry.settings.get().config.clone();
        match &self.registry_is_closed {
            Some(problem) if config.endpoints.count() == 0 => {
                Err(Refusal::unavailable(problem.clone()))
            }
            _ => Ok(config),
        }
    }

    pub fn endpoint(&self, name: &str) -> Result<Arc<Endpoint>> {
        self.config()?.endpoints.find(name).cloned().map_err(Refusal::not_found)
    }

    pub async fn read_log<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.readers.read(query).await.map_err(Refusal::unavailable)
    }

    pub(super) fn committer(&self) -> Result<Arc<Committer>> {
        if let Some(engine) = self.engine() {
            return Ok(engine.committer().clone());
        } else if let Some(own) = self.own_committer.get() {
            return Ok(own.clone());
        }
        self.refuse_on_standby()?;
        let log = Log::open(&self.readers.path).map_err(Refusal::unavailable)?;
        let own = Committer::without_lanes(log, self.registry.settings.clone());
        Ok(self.own_committer.get_or_init(|| own.into()).clone())
    }

    /// What `work` commits is durable when this returns. A fault of the log is not waited out.
    pub(super) async fn write_log<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        work: impl FnOnce(Arc<Committer>) -> F,
    ) -> Result<T> {
        self.refuse_futile_change().await?;
        let committer = self.committer()?;
        let (log, work) = (committer.log.clone(), work(committer.clone()));
        let written = self.run(async move {
            let result = log.fault.or_fail(work).await.map_err(Refusal::unavailable)?;
            log.fault.or_fail(log.flush()).await.map(|()| result).map_err(Refusal::unavailable)
        });
        let result = written.await?;
        committer.log.share_or_fail().await.map(|()| result).map_err(may_not_be_saved)
    }

    /// As [`Self::write_log`], for one transaction.
    pub(super) async fn commit<T: Send + 'static>(
        &self,
        work: impl Fn(&mut EngineTransaction<'_, '_>) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.write_log(|committer| async move { committer.commit(work).await }).await
    }

    /// Creates the registry if there is none. The change is in force when this returns.
    pub(super) async fn write_registry<T: Send + 'static>(
        self,
        work: impl FnOnce(&mut Registry, &Config) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if let Some(problem) = self.registry_is_closed {
            return Err(Refusal::unavailable(problem));
        }
        self.refuse_futile_change().await?;
        self.registry.write(work).await
    }

    /// For a caller whose action has succeeded.
    pub(super) fn warn(&self, words: String) {
        tracing::warn!("{words}");
        if let Author::Command(_) = self.author {
            locked(&self.warnings).push(words);
        }
    }

    /// Refuses a change that could reach no delivery.
    pub(super) async fn refuse_futile_change(&self) -> Result<()> {
        let role = &self.registry.role;
        if let Some(engine) = role.engine().filter(|_| role.cluster.is_none()) {
            engine.readiness.session.rival.refuse_changes().await.map_err(Refusal::unavailable)?;
        }
        let is_busy = |_| {
            Refusal::unavailable(Problem::new("the copying to PostgreSQL is busy", "try again"))
        };
        let replicated = timeout(MAX_WAIT_BEFORE_CHANGE, role.wait_until_replicated()).await;
        replicated.map_err(is_busy).flatten().map_err(nothing_was_changed)
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        action: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let runtime = self.engine().map_or(self.runtime.clone(), |engine| engine.runtime.clone());
        let cut_short =
            |_| may_not_be_saved(Problem::new("hookhop has stopped, or has stopped leading", ""));
        runtime.spawn(action).await.map_err(cut_short)?
    }
}
