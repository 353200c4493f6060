//! Reads the log off the daemon's thread, and few at a time, so that no search delays a delivery.

use std::path::Path;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::error::Problem;
use crate::store::{Reader, Result, blocking};

#[derive(Clone)]
pub struct ReaderPool {
    pub path: Arc<Path>,
    places: Arc<Semaphore>,
}

impl ReaderPool {
    pub fn new(path: &Path, at_once: usize) -> Self {
        Self { path: path.into(), places: Arc::new(Semaphore::new(at_once)) }
    }

    pub async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> Result<T> + Send + 'static,
    ) -> std::result::Result<T, Problem> {
        let place = self.places.clone().acquire_owned().await;
        let path = self.path.clone();
        blocking(move || {
            let _kept_until_done = place;
            Reader::with(&path, query)
        })
        .await
    }
}
