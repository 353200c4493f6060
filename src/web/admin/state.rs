//! The parts of the daemon that the admin routes use.

use std::path::Path;
use std::sync::Arc;

use tokio::sync::Semaphore;

use super::error::ApiError;
use crate::audit::{self, Log, Reader};

use crate::engine::overview::{self, Overview, Queue};
use crate::engine::{CurrentSettings, Dispatcher, Metrics, Readiness, Session};

const MAX_READS_AT_ONCE: usize = 2;

#[derive(Clone)]
pub struct AdminState {
    pub settings: CurrentSettings,
    pub log: Log,

    pub session: Arc<Session>,
    pub dispatcher: Arc<Dispatcher>,
    pub readiness: Arc<Readiness>,
    pub metrics: Metrics,
    pub reads: LogReads,
    pub on_loopback: bool,
}

/// Reads the log off the daemon's thread, and few at a time, so that no search delays a delivery.
#[derive(Clone)]
pub struct LogReads {
    path: Arc<Path>,
    places: Arc<Semaphore>,
}

impl LogReads {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), places: Arc::new(Semaphore::new(MAX_READS_AT_ONCE)) }
    }
}

impl AdminState {
    pub(super) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> audit::Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        let place = self.reads.places.clone().acquire_owned().await;
        let path = self.reads.path.clone();
        let read = move || {
            let _kept_until_done = place;
            Reader::with(&path, query)
        };
        audit::blocking(read).await.map_err(ApiError::unavailable)
    }

    pub(super) async fn queues(&self) -> Vec<Queue> {
        let connection = self.session.connection();
        overview::queues(connection.as_deref(), &self.settings.get().config, &self.session.layout())
            .await
    }

    pub(super) async fn overview(&self, queues: Vec<Queue>) -> Result<Overview, ApiError> {
        let settings = self.settings.get();
        self.read(move |reader| Overview::read(Some(reader), Some(&settings.config), queues)).await
    }
}
