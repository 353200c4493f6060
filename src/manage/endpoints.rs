//! Creates, changes and removes the registry's endpoints, and says how one endpoint is doing.

use std::sync::Arc;
use std::time::Duration;

use serde_json::value::RawValue;

use super::manager::{Manager, Result};
use super::overview::{EndpointView, NotOwed};
use crate::action::{Action, Author, Verb};
use crate::config::Config;
use crate::delivery::diagnosis::Diagnosis;
use crate::endpoint::Endpoint;
use crate::error::{Problem, Refusal, RefusalKind};
use crate::registry::{
    Change, Document, Editor, EndpointSource, Registry, Rekeyed, SaveMode, Saved, SyncOptions,
    Synced,
};
use crate::store::{EndpointRecord, LastAttempts};
use crate::time::UnixMillis;
use crate::transport::precheck;

pub struct Health {
    pub view: EndpointView,
    pub diagnosis: Option<Diagnosis>,
    pub not_owed: NotOwed,
    pub last: LastAttempts,
}

impl Manager {
    pub async fn save(&self, name: String, mode: SaveMode, settings: Document) -> Result<Saved> {
        self.save_with(name, mode, |_| Ok(settings)).await
    }

    /// `settings` runs in the transaction that saves them.
    pub(super) async fn save_with(
        &self,
        name: String,
        mode: SaveMode,
        settings: impl FnOnce(&Editor<'_>) -> Result<Document> + Send + 'static,
    ) -> Result<Saved> {
        let action = self.author.does(Verb::Set).to(&name);
        let actions = |_: &Author, saved: &Saved| match saved {
            Saved { created: true, .. } => vec![action.saying("created")],
            Saved { changed, .. } if changed.is_empty() => Vec::new(),
            Saved { changed, .. } => vec![action.saying(format!("updated {}", changed.join(", ")))],
        };
        self.edit(move |editor| editor.save(&name, mode, settings(editor)?), actions).await
    }

    /// As [`Self::save_with`] for a `PATCH`, but it only returns what that would make.
    pub(super) async fn preview(
        &self,
        name: String,
        changes: impl FnOnce(&Editor<'_>) -> Result<Document> + Send + 'static,
    ) -> Result<Arc<Endpoint>> {
        let preview = move |editor: &mut Editor<'_>| {
            let changes = changes(editor)?;
            editor.preview(&name, changes).map(Arc::new)
        };
        self.edit(preview, |_, _| Vec::new()).await
    }

    pub async fn remove(&self, name: String) -> Result<()> {
        let action = self.author.does(Verb::Remove).to(&name);
        self.edit(move |editor| editor.remove(&name), |_, ()| vec![action]).await
    }

    /// Returns the new secret.
    pub async fn rotate(
        &self,
        name: String,
        secret: Option<String>,
        grace: Option<Duration>,
    ) -> Result<String> {
        let action = self.author.does(Verb::Rotate).to(&name);
        self.edit(move |editor| editor.rotate(&name, secret, grace), |_, _| vec![action]).await
    }

    /// `source` is read on another thread, and an entry at a time, since it may be very large.
    pub async fn sync(&self, source: impl EndpointSource, options: SyncOptions) -> Result<Synced> {
        if !options.cancel || options.dry_run {
            return self.save_all(source, options).await;
        }
        let this = self.clone();
        self.run(async move {
            let before = this.config()?;
            let mut synced = this.save_all(source, options).await?;
            let removed = synced.removed.iter().filter_map(|name| before.endpoints.get(name));
            // The reply may hold the only copy of a secret, so it must not fail now.
            match this.cancel_what_waits_for(removed.cloned().collect()).await {
                Ok(done) => synced.cancelled = Some(done.cancelled),
                Err(refusal) => synced.warnings.insert(0, refusal.problem.to_string()),
            }
            Ok(synced)
        })
        .await
    }

    async fn save_all(&self, source: impl EndpointSource, options: SyncOptions) -> Result<Synced> {
        let actions = move |author: &Author, synced: &Synced| {
            let Synced { created, updated, removed, .. } = synced;
            let mut actions = Vec::new();
            for (names, what) in [(created, "created"), (updated, "updated"), (removed, "removed")]
            {
                actions.extend(
                    names.iter().map(|name| author.does(Verb::Import).to(name).saying(what)),
                );
            }
            if options.dry_run { Vec::new() } else { actions }
        };
        self.edit(move |editor| editor.sync(&source, options), actions).await
    }

    /// Until the config names the new key, no endpoint can be changed.
    pub async fn rekey(&self, key: Vec<u8>) -> Result<Rekeyed> {
        let rekey = self.clone().write_registry(move |registry, _| registry.rekey(&key));
        self.recording(rekey, |author, _| vec![author.does(Verb::Rekey)]).await
    }

    pub async fn warning_about(&self, name: String) -> Result<Option<String>> {
        Ok(self.config()?.warning_about(&*self.endpoint(&name)?))
    }

    /// An endpoint's health, and its diagnosis in words. Results from before `since` are left out.
    pub async fn health_of(
        &self,
        endpoint: Arc<Endpoint>,
        since: Option<UnixMillis>,
    ) -> Result<Health> {
        self.read_log(move |reader| {
            let mut record = reader.endpoint(&endpoint.name)?;
            if record.last_at.map(|at| at.0) < since {
                let EndpointRecord { paused_by, paused_at, for_server, .. } = record;
                record = EndpointRecord { paused_by, paused_at, for_server, ..Default::default() };
            }
            let mut view = EndpointView::new(endpoint.name.to_string(), Some(&endpoint), record);
            let not_owed = view.count(reader, &endpoint)?;
            let mut last = reader.last_attempts(&endpoint.name)?;
            for attempt in [&mut last.real, &mut last.later_test] {
                attempt.take_if(|it| {
                    !endpoint.serves(it.server_id.as_deref()) || Some(it.at.0) < since
                });
            }
            let of_last =
                last.later_test.as_ref().or(last.real.as_ref()).and_then(|it| it.diagnosis());
            let of_last = of_last.filter(|it| Some(it.code) == view.diagnosis);
            let diagnosis = of_last.or(view.diagnosis.map(Into::into));
            Ok(Health { view, diagnosis, not_owed, last })
        })
        .await
    }

    /// The last few, the newest first.
    pub async fn changes_to(&self, name: String) -> Result<Vec<Change>> {
        self.registry.if_exists(move |registry| registry.changes_to(&name)).await
    }

    async fn edit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Editor<'_>) -> Result<T> + Send + 'static,
        actions: impl FnOnce(&Author, &T) -> Vec<Action> + Send + 'static,
    ) -> Result<T> {
        let author = self.author.clone();
        let edit = move |registry: &mut Registry, config: &Config| {
            registry.edit(config, precheck, author, work)
        };
        self.recording(self.clone().write_registry(edit), actions).await
    }
}

/// What a command has read from a file. Each endpoint stays text until its turn, to save memory.
pub type ImportedEndpoints = Vec<(String, std::result::Result<Box<RawValue>, Problem>)>;

impl EndpointSource for ImportedEndpoints {
    fn entries(&self) -> Result<impl Iterator<Item = (String, Result<Document>)>> {
        Ok(self.iter().map(|(name, settings)| {
            let settings = match settings {
                Ok(text) => serde_json::from_str(text.get())
                    .map_err(|error| Problem::new(error.to_string(), "mend it")),
                Err(problem) => Err(problem.clone()),
            };
            (name.clone(), settings.map_err(|problem| Refusal::new(RefusalKind::Invalid, problem)))
        }))
    }
}
