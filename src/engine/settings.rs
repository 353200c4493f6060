//! A config together with what is built from it. A reload swaps the whole.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{Mutex, OwnedMutexGuard, watch};

use crate::config::Config;
use crate::delivery::scheduler::{LaneSettings, SharedLimits};
use crate::delivery::{Admission, Delivery, Reason, RetryRules, Schedule};
use crate::endpoint::{DefinedIn, Endpoint};
use crate::error::{Problem, Refusal};
use crate::protocol::EventKinds;
use crate::registry::{Registry, Revision};
use crate::time::UnixMillis;
use crate::transport::HttpClient;
use crate::transport::certificate::ListedCertificate;

/// For the log, the broker, the admin listener and the standard streams.
const RESERVED_DESCRIPTORS: u64 = 48;
const MAX_IDLE_CONNECTIONS: usize = 4096;

/// With the bounds on copies, this keeps events under 32 MiB outside the prefetch windows.
const MAX_REQUEST_BYTES: usize = 20 << 20;
/// An open request holds its event, and the bytes that are sent for it.
pub const EVENT_MEMORY_FACTOR: usize = 2;

#[derive(Clone)]
pub struct Settings {
    pub config: Arc<Config>,
    pub http: Arc<HttpClient>,
    /// How much of the registry `config` has.
    pub revision: Revision,
    pub(super) in_force_since: UnixMillis,
}

/// The settings that are in force.
#[derive(Clone)]
pub struct CurrentSettings {
    current: watch::Sender<Arc<Settings>>,
    change: Arc<Mutex<()>>,
}

impl CurrentSettings {
    pub fn new(settings: Settings) -> Self {
        Self { current: watch::Sender::new(Arc::new(settings)), change: Arc::default() }
    }

    pub fn get(&self) -> Arc<Settings> {
        self.current.borrow().clone()
    }

    /// To be held from reading the settings to replacing them, so that no change undoes another.
    pub async fn turn_to_change(&self) -> OwnedMutexGuard<()> {
        self.change.clone().lock_owned().await
    }

    pub fn replace(&self, mut settings: Settings) {
        settings.in_force_since = UnixMillis::now();
        let before = self.get();
        Arc::make_mut(&mut settings.config)
            .endpoints
            .expect(before.config.endpoints.expected_kinds());
        let old = self.current.send_replace(Arc::new(settings));
        // Open requests keep the old client alive.
        if !Arc::ptr_eq(&old.http, &self.get().http) {
            old.http.stop_keeping_connections();
        }
    }

    /// For a start, with the kinds of event that the site had endpoints for before.
    pub(super) async fn expect(&self, kinds: Vec<EventKinds>) {
        let _turn = self.turn_to_change().await;
        let mut settings = Settings::clone(&self.get());
        Arc::make_mut(&mut settings.config).endpoints.expect(kinds);
        self.replace(settings);
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<Settings>> {
        self.current.subscribe()
    }
}

impl Settings {
    pub fn new(mut config: Config) -> Result<Self, Problem> {
        let revision = add_registry(&mut config)?;
        Self::with_revision(config, revision)
    }

    /// For a daemon that cannot read its registry yet.
    pub fn without_registry(config: Config) -> Result<Self, Problem> {
        Self::with_revision(config, Revision::default())
    }

    /// With no endpoint, for work on a log that needs no config.
    pub fn empty() -> Result<Self, Problem> {
        Self::without_registry(Config::empty()?)
    }

    fn with_revision(mut config: Config, revision: Revision) -> Result<Self, Problem> {
        let http = HttpClient::new(&config, MAX_IDLE_CONNECTIONS.min(socket_share()))?;
        config
            .warnings
            .extend(http.tls.shared_certificates.iter().filter_map(ListedCertificate::warning));
        Ok(Self {
            http: http.into(),
            config: config.into(),
            revision,
            in_force_since: UnixMillis::now(),
        })
    }

    /// With what has changed in the registry. Connections stay open.
    pub fn updated(&self, registry: &Registry) -> Result<Self, Refusal> {
        let mut config = Config::clone(&self.config);
        let mut revision = self.revision;
        registry.update(&mut config, &mut revision)?;
        Ok(Self {
            config: config.into(),
            http: self.http.clone(),
            revision,
            in_force_since: UnixMillis::now(),
        })
    }

    /// With the registry read anew, and with no connection of the old settings.
    pub fn renewed(&self) -> Result<Self, Problem> {
        let mut config = Config { warnings: Vec::new(), ..Config::clone(&self.config) };
        let of_api = self.config.endpoints.iter().filter(|it| it.source == DefinedIn::Api);
        of_api.for_each(|endpoint| config.endpoints.remove(&endpoint.name));
        Self::new(config)
    }

    pub(super) fn endpoint(&self, delivery: &Delivery) -> Option<&Endpoint> {
        self.config.endpoints.of_delivery(delivery).map(|endpoint| &**endpoint)
    }

    /// What the config and the contract say to a request for this delivery.
    pub(super) fn admission(&self, delivery: &Delivery) -> Admission {
        match self.config.endpoints.receiver_of(delivery).zip(delivery.event()) {
            Some((endpoint, event)) => match (endpoint.admission(event), &endpoint.url) {
                (Admission::Open, Some(url)) if self.config.dry_run => {
                    Admission::Refuse(Reason::DryRun, format!("would send it to {url}"))
                }
                (Admission::Offer(_), _) if self.config.dry_run => {
                    Admission::Refuse(Reason::DryRun, "would offer it to its server".into())
                }
                (admission, _) => admission,
            },
            None => {
                let name = delivery.endpoint.as_deref().unwrap_or_default();
                let what = match self.config.endpoints.get(name) {
                    Some(_) => "no longer takes this event",
                    None => "is not in the config",
                };
                Admission::Refuse(Reason::NoEndpoint, format!("endpoints.{name} {what}"))
            }
        }
    }

    pub(super) fn lane_settings(&self, endpoint: &str) -> Option<LaneSettings> {
        self.config.endpoints.get(endpoint).filter(|_| !self.config.dry_run)?.lane_settings()
    }

    /// `None` if the config rules a request out, so that the delivery need not wait for a turn.
    pub(super) fn lane_for(&self, delivery: &Delivery) -> Option<(Arc<str>, LaneSettings)> {
        let endpoint = self.endpoint(delivery)?;
        let is_open = self.admission(delivery) == Admission::Open;
        Some((endpoint.name.clone(), endpoint.lane_settings().filter(|_| is_open)?))
    }

    pub(super) fn rules(&self, delivery: &Delivery, now: UnixMillis) -> RetryRules<'_> {
        static NO_RETRIES: LazyLock<Schedule> = LazyLock::new(Schedule::default);
        let endpoint = self.endpoint(delivery);
        let schedule = endpoint.map_or(&*NO_RETRIES, |endpoint| &endpoint.schedule);
        let timeout = endpoint.map_or(Duration::ZERO, |endpoint| endpoint.timeout);
        RetryRules { now, schedule, timeout, wait_delays: &self.config.wait_delays }
    }

    pub fn shared_limits(&self) -> SharedLimits {
        SharedLimits {
            open: self.config.delivery.max_open_requests.min(socket_share()),
            open_per_host: self.config.delivery.max_open_per_host,
            bytes: MAX_REQUEST_BYTES,
        }
    }
}

/// Adds the endpoints that were made through the API.
pub fn add_registry(config: &mut Config) -> Result<Revision, Problem> {
    let registry = Registry::open_to_read(&config.registry)?;
    let revision = registry.map(|registry| registry.add_all_to(config)).transpose()?;
    config.warn_about_all_endpoints();
    Ok(revision.unwrap_or_default())
}

/// A request may hold two sockets while IPv6 and IPv4 race, and leave a third one idle.
fn socket_share() -> usize {
    (descriptor_limit().saturating_sub(RESERVED_DESCRIPTORS) / 3).clamp(1, 1 << 20) as usize
}

/// Raises the soft limit as far as it goes: shells keep it low only for the sake of `select`.
fn descriptor_limit() -> u64 {
    let limit = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    if raised.is_ok() { limit.maximum } else { limit.current }.unwrap_or(u64::MAX)
}
