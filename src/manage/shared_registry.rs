//! Changes endpoints in the registry, and puts each change in force before anybody hears of it.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use crate::delivery::endpoint_events;
use crate::engine::intake::routing;
use crate::engine::record::{self, EngineTransaction};
use crate::engine::{CurrentSettings, Settings};
use crate::fault::Fault;
use crate::mutex::locked;
use crate::registry::{Author, Editor, Refusal, Registry};
use crate::store::{self, Log, WritePriority};
use crate::transport::precheck;

/// For a change by a command that could not tell the daemon.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct SharedRegistry {
    settings: CurrentSettings,
    open: Arc<Mutex<Option<Opened>>>,
}

struct Opened {
    registry: Registry,
    key_file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum IfMissing {
    Create,
    DoNothing,
}

impl SharedRegistry {
    pub fn new(settings: CurrentSettings) -> Self {
        Self { settings, open: Arc::default() }
    }

    pub async fn edit<T: Send + 'static>(
        &self,
        author: Author,
        work: impl FnOnce(&mut Editor<'_>) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        self.write(move |registry, settings| {
            registry.edit(&settings.config, precheck, author, work)
        })
        .await
    }

    pub async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Registry, &Settings) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let done = self.with(IfMissing::Create, work).await?;
        Ok(done.expect("the registry was created"))
    }

    /// `None` if there is no registry yet.
    pub async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Registry, &Settings) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        self.with(IfMissing::DoNothing, |registry, settings| work(registry, settings)).await
    }

    /// Takes in what another process has changed.
    pub async fn refresh(&self) -> Result<(), Refusal> {
        self.read(|_, _| Ok(())).await.map(drop)
    }

    /// All of it runs on another thread, so a caller that hangs up cannot stop it halfway.
    async fn with<T: Send + 'static>(
        &self,
        if_missing: IfMissing,
        work: impl FnOnce(&mut Registry, &Settings) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        let turn = self.settings.turn_to_change().await;
        let this = self.clone();
        store::blocking(move || {
            let _turn = turn;
            let settings = this.settings.get();
            let table = &settings.config.registry;
            let mut open = locked(&this.open);
            if open.as_ref().is_none_or(|opened| opened.key_file != table.key_file) {
                let registry = if if_missing == IfMissing::Create {
                    Some(Registry::create(table)?)
                } else {
                    Registry::open(table)?
                };
                *open =
                    registry.map(|registry| Opened { registry, key_file: table.key_file.clone() });
            }
            let Some(Opened { registry, .. }) = open.as_mut() else { return Ok(None) };
            let result = work(registry, &settings)?;
            if registry.revision()? != settings.revision {
                this.settings.replace(settings.updated(registry)?);
            }
            Ok(Some(result))
        })
        .await
    }

    pub async fn watch_forever(self, log: Log) {
        let fault = Fault::new("the registry can be read again");
        let mut changes = self.settings.subscribe();
        // A reload makes a new client, and a change in the registry does not.
        let mut client = Weak::new();
        loop {
            let current = Arc::downgrade(&self.settings.get().http);
            let was_reloaded = !std::mem::replace(&mut client, current).ptr_eq(&client);
            match self.catch_up(&log, was_reloaded).await {
                Ok(()) => fault.clear(),
                Err(refusal) => fault.raise(refusal.into()),
            }
            let _ = tokio::time::timeout(POLL_INTERVAL, changes.changed()).await;
        }
    }

    async fn catch_up(&self, log: &Log, was_reloaded: bool) -> Result<(), Refusal> {
        if was_reloaded {
            self.read(|registry, settings| {
                registry.revoke_links_without(&settings.config.endpoints)
            })
            .await?;
        }
        // The registry keeps the edit until its event is on disk, so a crash loses none.
        while let Some(edit) = self.read(|registry, _| registry.next_owners_edit()).await?.flatten()
        {
            if let Some(endpoint) = self.settings.get().config.endpoints.get(&edit.name) {
                let url = endpoint.url.as_ref().map(ToString::to_string);
                let about = endpoint_events::EventSubject {
                    endpoint: &edit.name,
                    server_id: endpoint.server_id.as_deref(),
                };
                let event = Arc::new(about.updated(
                    edit.event_id(),
                    &edit.change.keys,
                    endpoint.protocol.name,
                    url.as_deref(),
                    crate::time::UnixMillis::now(),
                ));
                let add = move |tx: &mut EngineTransaction<'_, '_>| {
                    tx.log.request_backlog_scan();
                    tx.add_to_backlogs(routing::deliveries(&tx.settings.config, &event))
                };
                record::commit(log, self.settings.clone(), WritePriority::Normal, add).await;
                log.sync().await;
            }
            self.read(move |registry, _| registry.note_event_sent(&edit)).await?;
        }
        Ok(())
    }
}
