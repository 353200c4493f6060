//! Creates, changes and removes the registry's endpoints, and says how one endpoint is doing.

use std::sync::Arc;
use std::time::Duration;

use super::manager::{Manager, Result};
use super::overview::EndpointView;
use crate::delivery::diagnosis::Diagnosis;
use crate::endpoint::Endpoint;
use crate::registry::{Change, Document, Editor, SaveMode, Saved, SyncOptions, Synced};
use crate::store::EndpointRecord;
use crate::time::UnixMillis;
use crate::transport::precheck;

impl Manager {
    pub async fn save(&self, name: String, mode: SaveMode, settings: Document) -> Result<Saved> {
        self.edit(move |editor| editor.save(&name, mode, settings)).await
    }

    pub async fn remove(&self, name: String) -> Result<()> {
        self.edit(move |editor| editor.remove(&name)).await
    }

    /// Returns the new secret.
    pub async fn rotate(
        &self,
        name: String,
        secret: Option<String>,
        grace: Option<Duration>,
    ) -> Result<String> {
        self.edit(move |editor| editor.rotate(&name, secret, grace)).await
    }

    /// `source` is read on another thread, and an entry at a time, since it may be very large.
    pub async fn sync(&self, source: impl EndpointSource, options: SyncOptions) -> Result<Synced> {
        self.edit(move |editor| editor.sync(source.entries()?, options)).await
    }

    /// An endpoint's health, and its diagnosis in words. Results from before `since` are left out.
    pub async fn health_of(
        &self,
        endpoint: Arc<Endpoint>,
        since: Option<UnixMillis>,
    ) -> Result<(EndpointView, Option<Diagnosis>)> {
        self.read_log(move |reader| {
            let mut record = reader.endpoint(&endpoint.name)?;
            if record.last_at.map(|at| at.0) < since {
                let EndpointRecord { paused_by, for_server, .. } = record;
                record = EndpointRecord { paused_by, for_server, ..Default::default() };
            }
            let view = EndpointView::new(endpoint.name.to_string(), Some(&endpoint), record);
            let last = reader.last_diagnosis(&endpoint.name)?;
            let last = last.filter(|last| Some(last.code) == view.diagnosis);
            let diagnosis = last.or(view.diagnosis.map(Into::into));
            Ok((view, diagnosis))
        })
        .await
    }

    /// The last few, the newest first.
    pub async fn changes_to(&self, name: String) -> Result<Vec<Change>> {
        self.with_existing_registry(move |registry| registry.changes_to(&name)).await
    }

    async fn edit<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Editor<'_>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let author = self.author;
        self.write_registry(move |registry, config| registry.edit(config, precheck, author, work))
            .await
    }
}

/// A set of endpoints, each with its name.
pub trait EndpointSource: Send + 'static {
    fn entries(&self) -> Result<impl Iterator<Item = (String, Result<Document>)>>;
}
