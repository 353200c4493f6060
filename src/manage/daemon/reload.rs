//! Reads the config again, and remembers what went wrong until a reload succeeds.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde::{Deserialize, Serialize};

use crate::config::{Config, Secrets};
use crate::endpoint::{DefinedIn, Endpoint, Endpoints};
use crate::engine::{CurrentSettings, Settings, StartOrReload};
use crate::error::Problem;
use crate::manage::SharedRegistry;
use crate::mutex::locked;
use crate::registry::Cipher;
use crate::store;
use crate::time::UnixMillis;

pub struct Reloader {
    settings: CurrentSettings,
    registry: SharedRegistry,
    /// Without its endpoints.
    started_with: Arc<Config>,
    last: Mutex<Option<Result<Reloaded, Problem>>>,
}

#[derive(Clone, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Reloaded {
    pub endpoints: usize,
    pub added: usize,
    pub removed: usize,
    /// About the reload itself.
    pub warnings: Vec<String>,
    /// How many `hookhop check` would list.
    pub config_warnings: usize,
}

impl Reloader {
    pub fn new(registry: SharedRegistry) -> Self {
        let settings = registry.settings.clone();
        let config =
            Config { endpoints: Endpoints::default(), ..Config::clone(&settings.get().config) };
        Self { settings, registry, started_with: config.into(), last: Mutex::default() }
    }

    /// The new config is in force when this returns. A bad one changes nothing.
    pub async fn reload(&self) -> Result<Reloaded, Problem> {
        let before = self.settings.get().config.clone();
        let reloaded = self.load().await?;
        // A new key encrypts the registry. The registry's watcher reports a fault.
        let _ = self.registry.refresh().await;
        let after = self.settings.get().config.clone();
        let may_write = !after.dry_run && self.registry.role.engine().is_some();
        for name in before.admin_keys().iter().map(|key| key.name.clone()) {
            if may_write && after.admin_keys().iter().all(|key| key.name != name) {
                let revoked = self.registry.if_exists(move |it| it.revoke_links_of_key(&name));
                if let Err(refusal) = revoked.await {
                    tracing::warn!(
                        "a removed key's links work again if it comes back: {}",
                        refusal.problem
                    );
                }
            }
        }
        Ok(reloaded)
    }

    async fn load(&self) -> Result<Reloaded, Problem> {
        // If the registry's file is lost, a reload would drop its endpoints.
        let _ = self.registry.refresh().await;
        let lost_registry = self.registry.lost_file.problem();
        let _turn = self.settings.turn_to_change().await;
        let old = self.settings.get();
        let old_revision = old.revision;
        let started_with = self.started_with.clone();
        let load = move || {
            lost_registry.map_or(Ok(()), Err)?;
            let mut config = Config {
                dry_run: old.config.dry_run,
                ..Config::load(&old.config.path, Secrets::Read)?
            };
            let need_restart = need_restart(&started_with, &config);
            config.registry.path = started_with.registry.path.clone();
            config.changed_by_reload = changed_receivers(&old.config, &config).into();
            let new = Settings::new(config)?;
            let mut reloaded = compare(&old, &new);
            reloaded.warnings.splice(..0, need_restart);
            Ok((reloaded, new))
        };
        let mut loaded = store::blocking(load).await;
        if let Some(replication) = self.registry.role.replication()
            && loaded.as_ref().is_ok_and(|(_, new)| new.revision != old_revision)
        {
            // It has read a change that is not in force yet.
            loaded = replication.wait_or_fail().await.and(loaded);
        }
        let outcome = loaded.map(|(reloaded, new)| {
            new.config
                .warnings
                .iter()
                .chain(&reloaded.warnings)
                .for_each(|it| tracing::warn!("{it}"));
            if let Some((cluster, path)) =
                self.registry.role.cluster.as_ref().zip(new.config.registry.key_file.as_ref())
                && let Ok(key) = Cipher::from_file(path)
            {
                cluster.set_key(key);
            }
            self.settings.replace(new);
            if let Some(engine) = self.registry.role.engine() {
                let _in_its_runtime = engine.runtime.enter();
                engine.readiness.consumers.start_missing(StartOrReload::Reload);
            }
            tracing::info!(endpoints = reloaded.endpoints, "reloaded the config");
            reloaded
        });
        if let Err(problem) = &outcome {
            tracing::error!("the old config stays in use: {problem}");
        }
        locked(&self.last).insert(outcome).clone()
    }

    /// Whether a reload would change the settings of a request.
    pub async fn is_outdated(&self) -> bool {
        let old = self.settings.get().config.clone();
        let summary = |config: &Config| {
            let of_files = config.endpoints.iter().filter(|it| it.source == DefinedIn::File);
            let endpoints: HashMap<_, _> =
                of_files.map(|it| (it.name.clone(), it.unmasked_json())).collect();
            (config.shown_tables(), endpoints)
        };
        let is_same = move || {
            Config::load(&old.path, Secrets::Read).is_ok_and(|new| summary(&new) == summary(&old))
        };
        !store::blocking(is_same).await
    }

    /// Why the last reload failed, if it did.
    pub fn error(&self) -> Option<Problem> {
        locked(&self.last).as_ref()?.as_ref().err().cloned()
    }

    pub fn warnings(&self) -> Vec<String> {
        locked(&self.last).iter().flatten().flat_map(|last| last.warnings.clone()).collect()
    }
}

/// A warning for each setting that a running daemon cannot take up.
fn need_restart(started_with: &Config, new: &Config) -> Vec<String> {
    let listen = |config: &Config| config.admin.as_ref().map(|admin| admin.listen);
    let portal = |config: &Config| config.portal.as_ref().map(|portal| portal.listen);
    let changes = [
        ("[broker]", new.broker != started_with.broker),
        ("[cluster]", new.cluster != started_with.cluster),
        ("audit.path", new.audit.path != started_with.audit.path),
        ("admin.listen", listen(new) != listen(started_with)),
        ("portal.listen", portal(new) != portal(started_with)),
        ("registry.path", new.registry.path != started_with.registry.path),
    ];
    let changed = changes.into_iter().filter(|(_, has_changed)| *has_changed);
    changed.map(|(key, _)| format!("a change to {key} takes effect at the next restart")).collect()
}

fn changed_receivers(old: &Config, new: &Config) -> HashMap<Arc<str>, UnixMillis> {
    let changed_at = |now: &Arc<Endpoint>| {
        let before = old.endpoints.get(&now.name)?;
        let is_same = (before.protocol.name, &before.url, before.secret())
            == (now.protocol.name, &now.url, now.secret());
        let at = if is_same { *old.changed_by_reload.get(&now.name)? } else { UnixMillis::now() };
        Some((now.name.clone(), at))
    };
    new.endpoints.iter().filter_map(changed_at).collect()
}

fn compare(old: &Settings, new: &Settings) -> Reloaded {
    let [before, after] = [old, new].map(|settings| &settings.config.endpoints);
    let removed = before.iter().filter(|it| after.get(&it.name).is_none()).count();
    let mut warnings = Vec::new();
    let had = before.count();
    if removed > 0 && (removed * 2 >= had || removed >= 100) {
        warnings.push(format!("the last reload removed {removed} of {had} endpoints, whose events are now skipped and kept; hint: if an export came out empty or short, write it again and reload"));
    }
    let endpoints = after.count();
    Reloaded {
        endpoints,
        added: endpoints + removed - had,
        removed,
        warnings,
        config_warnings: new.config.warnings.len(),
    }
}
