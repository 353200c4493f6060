//! Reads the config files and the environment, and validates them once into types that cannot be
//! wrong. Every error names the file and the key. The rules for endpoints are in `endpoint`.

mod admin;
mod cluster;
mod defaults;
mod endpoint;
mod key_value;
mod layers;
mod load;
mod owners;
mod section;
mod table;
mod tables;
#[cfg(test)]
mod tests;

pub use crate::secret::Secrets;
pub use admin::{AdminKey, KeyRight};
pub use cluster::{ClusterSettings, HOST_BEFORE_PATH, host_name};
pub use defaults::EndpointDefaults;
pub use endpoint::endpoint_from_json;
pub use load::{Config, STARTING_CONFIG, audit_path, likely_audit_path, locate};
pub use owners::{PortalSettings, RegistrySettings};
pub use tables::{BrokerSettings, USER_AGENT};
