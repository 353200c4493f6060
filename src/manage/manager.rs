//! How an action reaches the log and the registry. In the daemon it uses the open ones. A command
//! opens the files itself, so it works with the daemon down, and only those that it needs.

use std::sync::{Arc, OnceLock};

use tokio::runtime::Handle;

use super::SharedRegistry;
use super::control::{self, Request};
use crate::config::Config;
use crate::endpoint::Endpoint;
use crate::engine::{CurrentSettings, Rival, Settings, add_registry};
use crate::error::{Problem, Refusal};
use crate::registry::{Author, Registry};
use crate::store::{self, Log, Reader, ReaderPool};

pub(super) type Result<T> = std::result::Result<T, Refusal>;

#[derive(Clone)]
pub struct Manager {
    pub(super) author: Author,
    pub(super) readers: ReaderPool,
    process: Process,
    /// `None` in a command.
    pub rival: Option<Rival>,
    log: Arc<OnceLock<Log>>,
    /// Actions run here, so that they end even if their caller hangs up.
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
    pub fn in_daemon(registry: SharedRegistry, log: Log, readers: ReaderPool) -> Self {
        let process = Process::Daemon(registry);
        let log = Arc::new(log.into());
        Self { author: Author::Api, readers, process, rival: None, log, runtime: Handle::current() }
    }

    /// `config` is that of the files alone.
    pub fn in_command(config: Config, warn: fn(String)) -> Self {
        let readers = ReaderPool::new(&config.audit.path, 1);
        let process = Process::Command { config: config.into(), warn };
        let log = Arc::default();
        Self {
            author: Author::Command,
            readers,
            process,
            rival: None,
            log,
            runtime: Handle::current(),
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
        self.refuse_if_prefix_is_taken().await?;
        let log = match self.log.get() {
            Some(log) => log.clone(),
            None => {
                let opened = Log::open(&self.readers.path).map_err(Refusal::unavailable)?;
                self.log.get_or_init(|| opened).clone()
            }
        };
        let work = work(log.clone());
        self.run(async move {
            let result = log.fault.or_fail(work).await.map_err(Refusal::unavailable)?;
            log.fault.or_fail(log.flush()).await.map(|()| result).map_err(Refusal::unavailable)
        })
        .await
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
        self.refuse_if_prefix_is_taken().await?;
        let (config, warn) = match self.process.clone() {
            Process::Daemon(registry) => {
                return self.run(async move { registry.write(work).await }).await;
            }
            Process::Command { config, warn } => (config, warn),
        };
        let mut registry = Registry::create(&config.registry)?;
        let before = registry.revision()?;
        let result = work(&mut registry, &config)?;
        if registry.revision().ok() != Some(before)
            && let Some(Err(problem)) =
                control::ask::<()>(&config.audit.path, Request::Refresh).await
        {
            warn(format!("warning: the change is saved, but {problem}"));
        }
        Ok(result)
    }

    pub(super) async fn refuse_if_prefix_is_taken(&self) -> Result<()> {
        let Some(rival) = &self.rival else { return Ok(()) };
        rival.refuse_changes().await.map_err(Refusal::unavailable)
    }

    async fn run<T: Send + 'static>(
        &self,
        action: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let stopping = |_| Refusal::unavailable(Problem::new("hookhop is stopping", "try again"));
        self.runtime.spawn(action).await.map_err(stopping)?
    }
}
