//! Creates, changes and removes the registry's endpoints.

use std::time::Duration;

use super::manager::{Manager, Result};
use crate::registry::{Change, Document, Editor, SaveMode, Saved, SyncOptions, Synced};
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
