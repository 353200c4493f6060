//! The parts of the daemon that the portal uses. No error of theirs reaches an owner.

use std::sync::{Arc, Mutex};

use sha2::{Digest, Sha256};
use tokio::runtime::Handle;

use super::limits::Limits;
use crate::engine::CurrentSettings;
use crate::error::Problem;
use crate::manage::SharedRegistry;
use crate::registry::Links;
use crate::store::{self, Log, Reader, ReaderPool};
use crate::web::error::ApiError;

#[derive(Clone)]
pub struct PortalState {
    pub(super) settings: CurrentSettings,
    pub(super) log: Log,
    pub(super) registry: SharedRegistry,
    pub(super) links: Arc<Mutex<Links>>,
    pub(super) limits: Arc<Mutex<Limits>>,
    /// Endpoints share these by the hash of their names.
    turns: Arc<[tokio::sync::Mutex<()>; 256]>,
    readers: ReaderPool,
    daemon: Handle,
}

impl PortalState {
    /// To be called on the daemon's thread.
    pub fn new(settings: CurrentSettings, log: Log, registry: SharedRegistry) -> Self {
        let config = &settings.get().config;
        Self {
            links: Arc::new(Mutex::new(Links::new(&config.registry.path))),
            limits: Arc::default(),
            turns: Arc::new(std::array::from_fn(|_| Default::default())),
            readers: ReaderPool::new(&config.audit.path, 1),
            daemon: Handle::current(),
            settings,
            log,
            registry,
        }
    }

    /// One read at a time for each endpoint, so that one owner's flood is in no other's way.
    pub(super) async fn turn_to_read(&self, endpoint: &str) -> tokio::sync::MutexGuard<'_, ()> {
        self.turns[usize::from(Sha256::digest(endpoint)[0])].lock().await
    }

    pub(super) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Reader) -> store::Result<T> + Send + 'static,
    ) -> Result<T, ApiError> {
        self.readers.read(query).await.map_err(own_fault)
    }

    /// For work that deliveries may have to wait for, and that must end even if the caller hangs up.
    pub(super) async fn on_daemons_thread<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, ApiError>> + Send + 'static,
    ) -> Result<T, ApiError> {
        let fault = self.log.fault.clone();
        let done = self.daemon.spawn(async move { fault.or_fail(work).await }).await;
        match done.map_err(own_fault)?.map_err(own_fault)? {
            Err(error) if error.status.is_server_error() => {
                Err(own_fault("the log or the registry cannot be written"))
            }
            result => result,
        }
    }
}

pub fn own_fault(cause: impl std::fmt::Display) -> ApiError {
    tracing::warn!("the portal could not answer: {cause}");
    ApiError::unavailable(Problem::new("this is not available right now", "try again in a minute"))
}
