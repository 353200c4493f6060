//! The parts of the daemon that the admin routes use.

use std::sync::Arc;

use crate::endpoint::Endpoint;
use crate::engine::CurrentSettings;
use crate::manage::{Monitor, SharedRegistry};
use crate::store::{self, Log, Reader};
use crate::web::error::ApiError;

#[derive(Clone)]
pub struct AdminState {
    pub settings: CurrentSettings,
    pub log: Log,
    pub monitor: Arc<Monitor>,
    pub registry: SharedRegistry,
    /// Where the portal listens.
    pub portal: Option<std::net::SocketAddr>,
    pub on_loopback: bool,
}

impl AdminState {
    pub(super) fn endpoint(&self, name: &str) -> Result<Arc<Endpoint>, ApiError> {
        self.settings.get().config.endpoints.find(name).cloned().map_err(ApiError::not_found)
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> store::Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.monitor.readers.read(query).await.map_err(ApiError::unavailable)
    }
}
