//! How an action reaches the log and the registry. In the daemon it uses the open ones. A command
//! opens the files itself, so it works with the daemon down, and only those that it needs.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::timeout;

use super::SharedRegistry;
use super::control::{self, Request};
use super::in_cluster::{self, may_not_be_saved, nothing_was_changed};
use crate::action::Author;
use crate::config::Config;
use crate::endpoint::Endpoint;
use crate::engine::record::{self, EngineTransaction};
use crate::engine::{CurrentSettings, Engine, Settings, add_registry};
use crate::error::{Problem, Refusal};
use crate::registry::Registry;
use crate::store::{self, Log, Reader, ReaderPool, WritePriority};

const MAX_WAIT_BEFORE_CHANGE: Duration = Duration::from_secs(8);

pub(super) type Result<T> = std::result::Result<T, Refusal>;

#[derive(Clone)]
pub struct Manager {
    pub(super) author: Author,
    pub(super) readers: ReaderPool,
    process: Process,
    /// A command's own.
    log: Arc<OnceLock<Log>>,
    /// Actions run here or in the engine, so that they end even if their caller hangs up.
    runtime: Handle,
}

#[derive(Clone)]
enum Process {
    Daemon(SharedRegistry),
    Command { config: Arc<Config>, warn: fn(String) },
}

pub fn no_such_delivery() -> Refusal {
    let what = "the log has no delivery with that id";
    Refusal::not_found(Problem::new(what, "it may have been pruned"))
}

impl Manager {
    pub fn in_daemon(registry: SharedRegistry, readers: ReaderPool) -> Self {
        Self::new(Author::Hookhop, Process::Daemon(registry), readers)
    }

    /// `config` is that of the files alone.
    pub fn in_command(config: Config, warn: fn(String)) -> Self {
        let readers = ReaderPool::new(&config.audit.path, 1);
        Self::new(
            super::author::of_command(),
            Process::Command { config: config.into(), warn },
            readers,
        )
    }

    fn new(author: Author, process: Process, readers: ReaderPool) -> Self {
        Self { author, readers, process, log: Arc::default(), runtime: Handle::current() }
    }

    /// The same, for what this author does.
    pub fn acting_as(&self, author: Author) -> Self {
        Self { author, ..self.clone() }
    }

    /// For the simulation, which has no engine.
    #[cfg(test)]
    pub fn with_log(self, log: Log) -> Self {
        Self { log: Arc::new(log.into()), ..self }
    }

    pub(super) fn engine(&self) -> Option<Arc<Engine>> {
        match &self.process {
            Process::Daemon(registry) => registry.role.engine(),
            Process::Command { .. } => None,
        }
    }

    pub fn refuse_on_standby(&self) -> Result<()> {
        match &self.process {
            Process::Daemon(registry) => registry.role.refuse_on_standby(),
            Process::Command { .. } => Ok(()),
        }
    }

    /// With the registry's endpoints as they are now.
    pub fn config(&self) -> Result<Arc<Config>> {
        match &self.process {
            Process::Daemon(registry) => Ok(registry.settings.get().config.clone()),
            Process::Command { config, .. } => {
                let mut config = Config::clone(config);
                add_registry(&mut config).map_err(Refusal::unavailable)?;
                Ok(config.into())
            }
        }
    }

    pub fn endpoint(&self, name: &str) -> Result<Arc<Endpoint>> {
        self.config()?.endpoints.find(name).cloned().map_err(Refusal::not_found)
    }

    /// What it takes to make a request.
    pub(super) fn settings(&self) -> Result<CurrentSettings> {
        match &self.process {
            Process::Daemon(registry) => Ok(registry.settings.clone()),
            Process::Command { config, .. } => Settings::new(Config::clone(config))
                .map(CurrentSettings::new)
                .map_err(Refusal::unavailable),
        }
    }

    pub async fn read_log<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        self.readers.read(query).await.map_err(Refusal::unavailable)
    }

    /// What `work` commits is on disk when this returns. A fault of the log is not waited out.
    pub(super) async fn write_log<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        &self,
        work: impl FnOnce(Log) -> F,
    ) -> Result<T> {
        let epoch = self.begin_change().await?;
        let log = self.log()?;
        let work = work(log.clone());
        let written = self.run(async move {
            let result = log.fault.or_fail(work).await.map_err(Refusal::unavailable)?;
            log.fault.or_fail(log.flush()).await.map(|()| result).map_err(Refusal::unavailable)
        });
        let result = written.await?;
        self.finish_change(epoch).await.map(|()| result)
    }

    pub(super) fn log(&self) -> Result<Log> {
        Ok(match (self.engine(), self.log.get()) {
            (Some(engine), _) => engine.log.clone(),
            (None, Some(log)) => log.clone(),
            (None, None) => {
                self.refuse_on_standby()?;
                let opened = Log::open(&self.readers.path).map_err(Refusal::unavailable)?;
                self.log.get_or_init(|| opened).clone()
            }
        })
    }

    /// For a caller whose action has succeeded.
    pub(super) fn warn(&self, words: &str) {
        match &self.process {
            Process::Daemon(_) => tracing::warn!("{words}"),
            Process::Command { warn, .. } => warn(format!("warning: {words}")),
        }
    }

    /// As [`Self::write_log`], for one of the engine's transactions.
    pub(super) async fn commit<T: Send + 'static>(
        &self,
        work: impl Fn(&mut EngineTransaction<'_, '_>) -> store::Result<T> + Send + 'static,
    ) -> Result<T> {
        let settings = self.settings()?;
        let manager = self.clone();
        let commit = |log: Log| async move {
            let (result, effects) =
                record::commit(&log, settings, WritePriority::Normal, work).await;
            manager.engine().inspect(|engine| engine.announce(&effects));
            result
        };
        self.write_log(commit).await
    }

    /// With no registry yet, the result is the default one.
    pub(super) async fn with_existing_registry<T: Default + Send + 'static>(
        &self,
        work: impl FnOnce(&Registry) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        match self.process.clone() {
            Process::Daemon(registry) => {
                self.run(async move { registry.if_exists(work).await }).await
            }
            Process::Command { config, .. } => {
                Registry::open(&config.registry)?.map_or(Ok(T::default()), |it| work(&it))
            }
        }
    }

    /// Creates the registry if there is none. A running daemon has the change when this returns.
    pub(super) async fn write_registry<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Registry, &Config) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let epoch = self.begin_change().await?;
        let (config, warn) = match self.process.clone() {
            Process::Daemon(registry) => {
                return self.run(async move { registry.write(work).await }).await;
            }
            Process::Command { config, warn } => (config, warn),
        };
        let mut registry = Registry::create(&config.registry)?;
        let before = registry.revision()?;
        let result = work(&mut registry, &config)?;
        self.finish_change(epoch).await?;
        if registry.revision().ok() != Some(before)
            && let Some(Err(problem)) =
                control::ask::<()>(&config.audit.path, Request::Refresh).await
        {
            warn(format!("warning: the change is saved, but {problem}"));
        }
        Ok(result)
    }

    /// Refuses a change that could reach no delivery. In a cluster, it returns the epoch's id.
    pub(super) async fn begin_change(&self) -> Result<Option<String>> {
        if let Some(engine) = self.engine().filter(|engine| engine.log.replication().is_none()) {
            engine.readiness.session.rival.refuse_changes().await.map_err(Refusal::unavailable)?;
        }
        let is_busy = |_| {
            Refusal::unavailable(Problem::new("the copying to PostgreSQL is busy", "try again"))
        };
        let copied = timeout(MAX_WAIT_BEFORE_CHANGE, self.wait_until_replicated()).await;
        copied.map_err(is_busy).flatten().map_err(nothing_was_changed)
    }

    /// A later epoch may have dropped the change, so it must be the same.
    pub(super) async fn finish_change(&self, epoch: Option<String>) -> Result<()> {
        if epoch.is_none() {
            return Ok(());
        }
        match self.wait_until_replicated().await {
            Ok(current) if current == epoch => Ok(()),
            Ok(_) => Err(may_not_be_saved(Problem::new("the leader has changed", ""))),
            Err(refusal) => Err(may_not_be_saved(refusal.into())),
        }
    }

    pub(super) async fn wait_until_replicated(&self) -> Result<Option<String>> {
        let config = match &self.process {
            Process::Daemon(registry) => return registry.role.wait_until_replicated().await,
            Process::Command { config, .. } => config,
        };
        let log = &config.audit.path;
        if config.cluster.is_none() && !store::is_in_cluster(log) {
            return Ok(None);
        }
        match control::ask(log, Request::WaitUntilCopied).await {
            Some(answer) => answer.map_err(Refusal::unavailable),
            None if config.cluster.is_some() => Err(in_cluster::daemon_is_down(config).await),
            None => Err(Refusal::unavailable(Problem::new(
                format!(
                    "the audit log {} belongs to a cluster, and the config has none",
                    log.display()
                ),
                "put [cluster] back, or start the daemon without it to leave the cluster",
            ))),
        }
    }

    pub(super) async fn run<T: Send + 'static>(
        &self,
        action: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let runtime = self.engine().map_or(self.runtime.clone(), |engine| engine.runtime.clone());
        let cut_short = |_| {
            let what = "hookhop has stopped, or has stopped leading";
            Refusal::unavailable(Problem::new(what, "try again"))
        };
        runtime.spawn(action).await.map_err(cut_short)?
    }
}
