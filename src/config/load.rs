//! Finds the config, and reads all of it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::admin::{AdminKey, AdminSettings};
use super::cluster::ClusterSettings;
use super::defaults::EndpointDefaults;
use super::endpoint;
use super::layers::Layers;
use super::owners::{AlertSettings, PortalSettings, RegistrySettings};
use super::section::Section;
use super::table::ShownKeys;
use super::tables::{
    AuditSettings, BrokerSettings, DEFAULT_AUDIT_PATH, DeliverySettings, SourceSettings,
    read_sources,
};
use crate::delivery::WaitDelays;
use crate::endpoint::{DefinedIn, Endpoint, Endpoints};
use crate::error::Problem;
use crate::event::FieldMapping;
use crate::secret::Secrets;
use crate::time::UnixMillis;

/// What `hookhop init` writes.
pub const STARTING_CONFIG: &str = include_str!("../../config.toml");

pub(super) const TABLES: &[&str] = &[
    "include",
    "broker",
    "sources",
    "audit",
    "delivery",
    "admin",
    "alerts",
    "registry",
    "portal",
    "cluster",
    "defaults",
    "endpoints",
];
const MAX_WARNINGS_OF_A_KIND: usize = 20;
const DEFAULT_PATHS: [&str; 2] = ["config.toml", "/etc/hookhop/config.toml"];

#[derive(Clone, Debug)]
pub struct Config {
    pub path: PathBuf,
    pub broker: BrokerSettings,
    pub sources: Vec<SourceSettings>,
    pub audit: AuditSettings,
    pub delivery: DeliverySettings,
    pub admin: Option<AdminSettings>,
    pub alerts: AlertSettings,
    pub registry: RegistrySettings,
    pub portal: Option<PortalSettings>,
    pub cluster: Option<ClusterSettings>,
    pub defaults: EndpointDefaults,
    /// Those of the files. `registry` adds its own.
    pub endpoints: Endpoints,
    pub wait_delays: WaitDelays,
    /// With `Skip` it serves no request, and no certificate is read either.
    pub secrets: Secrets,
    /// Set by `run --dry-run`, and by no file.
    pub dry_run: bool,
    /// Things to fix that stop nothing else from working.
    pub warnings: Vec<String>,
    /// When a reload last gave each of the files' endpoints another protocol, URL or secret.
    pub changed_by_reload: Arc<HashMap<Arc<str>, UnixMillis>>,
}

/// The file given, else the first that exists of the usual ones.
pub fn locate(given: Option<&Path>) -> Result<PathBuf, Problem> {
    // A file that we may not look at is reported as such when it is read.
    let usual =
        || DEFAULT_PATHS.iter().map(Path::new).find(|path| path.try_exists().unwrap_or(true));
    given.or_else(usual).map(Path::to_owned).ok_or_else(|| {
        Problem::config(
            format!("found no config at ./{}", DEFAULT_PATHS.join(" or ")),
            "write one with `hookhop init`, or name it with --config or HOOKHOP_CONFIG",
        )
    })
}

/// Reads no more of the config than it takes to find the log.
pub fn audit_path(path: &Path) -> Result<PathBuf, Problem> {
    let environment = environment();
    let layers = Layers::main(path, Secrets::Skip, &environment)?.with_environment()?;
    Ok(AuditSettings::read(Section::root(&layers).expecting(TABLES)?.table("audit")?)?.path)
}

/// For finding the daemon, which may be running on an earlier config than a broken one.
pub fn likely_audit_path(path: &Path) -> PathBuf {
    audit_path(path).unwrap_or_else(|_| {
        let text = crate::text::read_file(path).unwrap_or_default();
        let (tables, _) = toml::de::DeTable::parse_recoverable(&text);
        let written = tables
            .get_ref()
            .get("audit")
            .and_then(|audit| audit.get_ref().get("path")?.get_ref().as_str());
        let overridden = std::env::var("HOOKHOP_AUDIT__PATH").ok();
        path.with_file_name("")
            .join(overridden.as_deref().or(written).unwrap_or(DEFAULT_AUDIT_PATH))
    })
}

fn environment() -> Vec<(String, String)> {
    let text = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
        Some((name.into_string().ok()?, value.into_string().ok()?))
    };
    std::env::vars_os().filter_map(text).collect()
}

impl Config {
    pub fn admin_keys(&self) -> &[AdminKey] {
        self.admin.as_ref().map_or(&[], |admin| &admin.keys)
    }

    pub fn load(path: &Path, secrets: Secrets) -> Result<Self, Problem> {
        Self::load_with(path, secrets, &environment())
    }

    pub(super) fn load_with(
        path: &Path,
        secrets: Secrets,
        environment: &[(String, String)],
    ) -> Result<Self, Problem> {
        let main = Layers::main(path, secrets, environment)?;
        let patterns = Section::root(&main).texts("include")?.unwrap_or_default();
        Self::read(path, &main.with_included(&patterns)?.with_environment()?)
    }

    /// What a file with no key gives.
    pub fn empty() -> Result<Self, Problem> {
        Self::read(Path::new(""), &Layers::without_file(Default::default()))
    }

    fn read(path: &Path, layers: &Layers<'_>) -> Result<Self, Problem> {
        let root = Section::root(layers).expecting(TABLES)?;
        let broker = BrokerSettings::read(root.table("broker")?)?;
        let sources = read_sources(&root)?;
        let mut warnings = Vec::new();
        let defaults = EndpointDefaults::read(root.table("defaults")?)?;
        let from_files = endpoint::read_all(&root, &defaults, &mut warnings)?;
        let mut endpoints = Endpoints::default();
        from_files.into_iter().for_each(|endpoint| endpoints.insert(endpoint));
        if sources.is_empty() {
            warnings
                .push("there are no [[sources]], so only waiting retries will be delivered".into());
        }
        let any_delay = endpoints.iter().any(|endpoint| endpoint.honors_retry_after());
        let wait_delays =
            WaitDelays::new(endpoints.iter().map(|endpoint| &endpoint.schedule), any_delay);
        let audit = AuditSettings::read(root.table("audit")?)?;
        let longest_wait = wait_delays.longest_wait();
        if audit.retention.is_some_and(|retention| retention <= longest_wait) {
            warnings.push(format!(
                "audit.retention should be longer than {}, or a delivery whose copy still waits in the broker can be sent again",
                crate::time::format_span(longest_wait)
            ));
        }
        let if_present = |name| root.has(name).then(|| root.table(name)).transpose();
        Ok(Self {
            path: path.to_owned(),
            delivery: DeliverySettings::read(root.table("delivery")?)?,
            admin: if_present("admin")?.map(AdminSettings::read).transpose()?,
            alerts: AlertSettings::read(root.table("alerts")?)?,
            registry: RegistrySettings::read(root.table("registry")?)?,
            cluster: if_present("cluster")?.map(ClusterSettings::read).transpose()?,
            portal: if_present("portal")?.map(PortalSettings::read).transpose()?,
            secrets: layers.secrets,
            dry_run: false,
            changed_by_reload: Arc::default(),
            audit,
            wait_delays,
            broker,
            sources,
            defaults,
            endpoints,
            warnings,
        })
    }

    /// Each table that this config has, but for its sources and its endpoints.
    pub fn shown_tables(&self) -> Vec<(&'static str, ShownKeys)> {
        let tables = [
            ("broker", Some(self.broker.shown())),
            ("audit", Some(self.audit.shown())),
            ("delivery", Some(self.delivery.shown())),
            ("registry", Some(self.registry.shown())),
            ("cluster", self.cluster.as_ref().map(ClusterSettings::shown)),
            ("alerts", Some(self.alerts.shown())),
            ("portal", self.portal.as_ref().map(PortalSettings::shown)),
            ("admin", self.admin.as_ref().map(AdminSettings::shown)),
            ("defaults", Some(self.defaults.shown()).filter(|keys| !keys.is_empty())),
        ];
        tables.into_iter().filter_map(|(name, keys)| Some((name, keys?))).collect()
    }

    pub fn add_endpoint(&mut self, endpoint: Endpoint) {
        if !endpoint.schedule.gaps().is_empty() {
            self.wait_delays
                .add(WaitDelays::new([&endpoint.schedule], endpoint.honors_retry_after()));
        }
        self.endpoints.insert(endpoint);
    }

    /// To be called when the registry's endpoints have been added.
    pub fn warn_about_all_endpoints(&mut self) {
        if self.endpoints.count() == 0 {
            self.warnings.push(
                "there are no endpoints, so every event will be skipped as no_endpoint".into(),
            );
        }
        let lacking = self.endpoints.iter().filter_map(|it| self.lack_of(it));
        // A file's endpoints have had this warning.
        let of_registry = self.endpoints.iter().filter(|it| it.source == DefinedIn::Api);
        let of_catch_up = of_registry.filter_map(|it| it.warning_of_catch_up());
        let kinds: [Vec<_>; 2] = [lacking.collect(), of_catch_up.collect()];
        for mut warnings in kinds {
            warnings.sort_unstable();
            self.warnings.extend(warnings.into_iter().take(MAX_WARNINGS_OF_A_KIND));
        }
        self.warnings.extend(self.endpoints.warnings_of_shared_servers());
    }

    /// For whoever saves it.
    pub fn warning_about(&self, endpoint: &Endpoint) -> Option<String> {
        let of_cache =
            endpoint.warning_of_cache().map(|it| format!("endpoints.{}: {it}", endpoint.name));
        let of_server = endpoint.server_id.as_ref().filter(|_| endpoint.rewards());
        let of_server = of_server.and_then(|id| self.endpoints.warning_of_shared_server(id));
        let all = [of_server, endpoint.warning(), self.lack_of(endpoint), of_cache];
        all.into_iter().flatten().reduce(|first, next| format!("{first}. Also, {next}"))
    }

    /// What this endpoint needs of the rest of the config, and does not get.
    pub fn lack_of(&self, endpoint: &Endpoint) -> Option<String> {
        if endpoint.claim_window().is_some() && self.portal.is_none() {
            let name = &endpoint.name;
            return Some(format!(
                "endpoints.{name}: its server cannot claim until you add [portal]"
            ));
        }
        let is_kept =
            |name: &str| self.sources.iter().any(|it| it.mapping.extra.contains_key(name));
        let name = endpoint.extra_names().find(|name| !is_kept(name))?;
        Some(format!(
            "endpoints.{}: no source has `{name}` in its `extra`, so that field is always empty",
            endpoint.name
        ))
    }

    pub fn source(&self, queue: &str) -> Option<&SourceSettings> {
        self.sources.iter().find(|source| source.queue == queue)
    }

    /// A replayed message may come from a source that has since been removed.
    pub fn mapping(&self, queue: &str) -> &FieldMapping {
        static PLAIN: FieldMapping = FieldMapping::PLAIN;
        self.source(queue).map_or(&PLAIN, |source| &source.mapping)
    }
}
