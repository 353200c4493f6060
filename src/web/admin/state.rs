//! The parts of the daemon that the admin routes use.

use std::sync::Arc;

use super::error::ApiError;
use crate::audit::{self, Log, Reader};
use crate::engine::{CurrentSettings, Dispatcher, Metrics, Monitor, Session};

#[derive(Clone)]
pub struct AdminState {
    pub settings: CurrentSettings,
    pub log: Log,
    pub session: Arc<Session>,
    pub dispatcher: Arc<Dispatcher>,
    pub monitor: Arc<Monitor>,
    pub metrics: Metrics,
    pub on_loopback: bool,
}

impl AdminState {
    pub(super) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> audit::Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.monitor.reads.read(query).await.map_err(ApiError::unavailable)
    }
}
