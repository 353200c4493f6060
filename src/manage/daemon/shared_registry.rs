//! The open registry of the process that writes. Each change to it is in force before its caller gets an answer.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use crate::config::Config;
use crate::delivery::endpoint_events;
use crate::engine::intake::routing;
use crate::engine::record::{Committer, EngineTransaction};
use crate::engine::{CurrentSettings, Settings};
use crate::error::{Problem, Refusal};
use crate::fault::Fault;
use crate::manage::Role;
use crate::manage::in_cluster::may_not_be_saved;
use crate::mutex::locked;
use crate::registry::{Registry, Revision, lost_file, rescue};
use crate::store::{self};

/// How soon the daemon notices that the file is lost.
const FILE_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct SharedRegistry {
    pub(in crate::manage) settings: CurrentSettings,
    pub(in crate::manage) role: Role,
    open: Arc<Mutex<Option<Opened>>>,
    /// Raised while the file is not the one that the endpoints in memory came from.
    pub lost_file: Fault,
}

struct Opened {
    registry: Registry,
    key_file: Option<PathBuf>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    /// Creates the registry if there is none.
    Write,
    Existing,
}

impl SharedRegistry {
    pub fn new(settings: CurrentSettings, role: Role) -> Self {
        Self {
            settings,
            role,
            open: Arc::default(),
            lost_file: Fault::new("the registry's file is back"),
        }
    }

    pub(in crate::manage) async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Registry, &Config) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        let done = self.with(Access::Write, work).await?;
        Ok(done.expect("the registry was created"))
    }

    pub(in crate::manage) async fn if_exists<T: Default + Send + 'static>(
        &self,
        work: impl FnOnce(&Registry) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Refusal> {
        Ok(self.with(Access::Existing, |registry, _| work(registry)).await?.unwrap_or_default())
    }

    /// Checks the file, gives it the config's key if it has none, and takes in what a leader has changed.
    pub async fn refresh(&self) -> Result<(), Refusal> {
        self.if_exists(|_| Ok(())).await
    }

    /// For a cluster's registry whose file is new, or has lost revisions that it had.
    pub async fn load_anew(&self) -> Result<(), Problem> {
        let _turn = self.settings.turn_to_change().await;
        let this = self.clone();
        store::blocking(move || {
            *locked(&this.open) = None;
            this.settings.get().renewed().map(|settings| this.settings.replace(settings))
        })
        .await
    }

    /// In a cluster, a change is in force only once it is copied. `write` fails if it cannot be.
    async fn with<T: Send + 'static>(
        &self,
        access: Access,
        work: impl FnOnce(&mut Registry, &Config) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<Option<T>, Refusal> {
        let turn = self.settings.turn_to_change().await;
        let this = self.clone();
        let done = store::blocking(move || -> Result<_, Refusal> {
            let settings = this.settings.get();
            let mut open = locked(&this.open);
            this.open_if_needed(&mut open, access, &settings)?;
            let Some(Opened { registry, .. }) = open.as_mut() else { return Ok(None) };
            let result = work(registry, &settings.config)?;
            let has_changed = registry.revision()? != settings.revision;
            let updated = if has_changed { Some(settings.updated(registry)?) } else { None };
            Ok(Some((result, updated, turn)))
        });
        let Some((result, updated, _turn)) = done.await? else { return Ok(None) };
        let is_write = access == Access::Write;
        if (is_write || (updated.is_some() && self.role.replication().is_some()))
            && let Err(refusal) = self.role.wait_until_replicated().await
        {
            return if is_write { Err(may_not_be_saved(refusal.into())) } else { Ok(Some(result)) };
        }
        if let Some(updated) = updated {
            self.settings.replace(updated);
        }
        Ok(Some(result))
    }

    fn open_if_needed(
        &self,
        open: &mut Option<Opened>,
        access: Access,
        settings: &Settings,
    ) -> Result<(), Refusal> {
        let table = &settings.config.registry;
        let registry = if settings.config.dry_run {
            // Its config may name the real daemon's registry.
            if access == Access::Write {
                return Err(Refusal::conflict(
                    "a dry run changes no endpoint",
                    "use the real config",
                ));
            }
            Registry::open_to_read(table)?
        } else {
            self.check_file(open.as_ref(), settings)?;
            if open
                .as_ref()
                .is_some_and(|it| it.key_file == table.key_file && it.registry.has_its_key())
            {
                return Ok(());
            }
            let is_wanted = access == Access::Write || table.path.exists();
            is_wanted.then(|| Registry::create(table)).transpose()?
        };
        *open = registry.map(|registry| Opened { registry, key_file: table.key_file.clone() });
        Ok(())
    }

    fn check_file(&self, opened: Option<&Opened>, settings: &Settings) -> Result<(), Refusal> {
        let path = &settings.config.registry.path;
        let is_whole = match opened {
            Some(opened) => opened.registry.is_whole(path, settings.revision),
            None => {
                let has_content = path.metadata().is_ok_and(|file| file.len() > 0);
                has_content || settings.revision == Revision::default()
            }
        };
        // A cluster fills a lost file from PostgreSQL.
        if is_whole || self.role.cluster.is_some() {
            if self.lost_file.problem().is_some() {
                rescue::discard_saved_endpoints(path);
                self.lost_file.clear();
            }
            return Ok(());
        }
        let saved = rescue::save_endpoints(&settings.config, settings.revision);
        self.lost_file.raise(lost_file(path).into());
        saved.and(Err(lost_file(path)))
    }

    pub async fn watch_forever(self, committer: Arc<Committer>) {
        let fault = Fault::new("the registry can be read again");
        let mut changes = self.settings.subscribe();
        // A reload makes a new client, and a change in the registry does not.
        let mut client = Weak::new();
        loop {
            let current = Arc::downgrade(&self.settings.get().http);
            let was_reloaded = !std::mem::replace(&mut client, current).ptr_eq(&client);
            match self.apply_registry_changes(&committer, was_reloaded).await {
                Ok(()) => fault.clear(),
                Err(refusal)
                    if self.lost_file.problem().is_some_and(|it| it == *refusal.problem) => {}
                Err(refusal) => fault.raise(refusal.into()),
            }
            let _ = tokio::time::timeout(FILE_CHECK_INTERVAL, changes.changed()).await;
        }
    }

    async fn apply_registry_changes(
        &self,
        committer: &Arc<Committer>,
        was_reloaded: bool,
    ) -> Result<(), Refusal> {
        if self.settings.get().config.dry_run {
            return self.refresh().await;
        } else if was_reloaded {
            let revoke = |registry: &mut Registry, config: &Config| {
                registry.revoke_links_without(&config.endpoints)
            };
            self.with(Access::Existing, revoke).await?;
        }
        // The registry keeps the edit until its event is on disk, so a crash loses none.
        while let Some(edit) = self.if_exists(Registry::next_owners_edit).await? {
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
                    endpoint.masked_settings_of_protocol(),
                    crate::time::UnixMillis::now(),
                ));
                let add = move |tx: &mut EngineTransaction<'_, '_>| {
                    tx.add_to_backlogs(routing::deliveries(&tx.settings.config, &event))
                };
                committer.commit(add).await;
                committer.log.sync().await;
            }
            self.if_exists(move |registry| registry.note_event_sent(&edit)).await?;
        }
        Ok(())
    }
}
