//! Each endpoint's TLS settings. Endpoints that trust and present the same share theirs.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustls::ClientConfig;
use rustls::client::Resumption;

use super::certificate::{ClientIdentity, ListedCertificate, PemFile};
use super::tls::Trust;
use crate::config::{Config, Secrets};
use crate::endpoint::{Endpoint, keys};
use crate::error::Problem;
use crate::mutex::locked;

/// rustls keeps eight for each host.
const MAX_TLS_SESSIONS: usize = 8 * 16_384;
const MAX_SETTINGS_FROM_TEXT: usize = 2048;

pub struct EndpointTls {
    trust: Trust,
    pub usual: Arc<TlsSettings>,
    from_files: HashMap<Own, Arc<TlsSettings>>,
    /// Made when they are needed, since the API can add one at any time.
    from_text: Mutex<HashMap<Own, Arc<TlsSettings>>>,
    /// What `delivery.ca_file` holds.
    pub shared_certificates: Vec<ListedCertificate>,
}

pub struct TlsSettings {
    /// Unique, so that connections with different TLS settings are never shared.
    pub id: uuid::Uuid,
    pub client: ClientConfig,
}

/// What an endpoint trusts and presents besides what all do.
#[derive(Default, PartialEq, Eq, Hash)]
struct Own {
    ca_file: Option<PathBuf>,
    ca_pem: Option<String>,
    client_cert_file: Option<PathBuf>,
    client_key_file: Option<PathBuf>,
}

fn own(endpoint: &Endpoint) -> Own {
    let path = |key| endpoint.values.path(key).map(PathBuf::from);
    Own {
        ca_file: path(&keys::CA_FILE),
        ca_pem: endpoint.values.text(&keys::CA_PEM).map(Into::into),
        client_cert_file: path(&keys::CLIENT_CERT_FILE),
        client_key_file: path(&keys::CLIENT_KEY_FILE),
    }
}

fn settings(client: ClientConfig) -> Arc<TlsSettings> {
    Arc::new(TlsSettings { id: uuid::Uuid::new_v4(), client })
}

impl EndpointTls {
    /// Reads every file now, so that a bad one fails the start or the reload.
    pub fn new(config: &Config) -> Result<Self, Problem> {
        let reads_files = config.secrets == Secrets::Read;
        let shared_certificates = match config.delivery.ca_file.as_ref().filter(|_| reads_files) {
            Some(path) => PemFile { setting: "delivery.ca_file", path }.listed_certificates()?,
            None => Vec::new(),
        };
        let trust = Trust::system().with_shared(&shared_certificates);
        let mut usual = trust.clone().client_config(None)?;
        usual.resumption = Resumption::in_memory_sessions(MAX_TLS_SESSIONS);
        let mut from_files = HashMap::new();
        for endpoint in
            config.endpoints.iter().filter(|it| it.source == crate::endpoint::DefinedIn::File)
        {
            let own = own(endpoint);
            if reads_files && own != Own::default() && !from_files.contains_key(&own) {
                from_files.insert(own, own_settings(&trust, endpoint)?);
            }
        }
        Ok(Self {
            trust,
            usual: settings(usual),
            from_files,
            from_text: Mutex::default(),
            shared_certificates,
        })
    }

    pub fn of(&self, endpoint: &Endpoint) -> Result<Arc<TlsSettings>, Problem> {
        let own = own(endpoint);
        if own == Own::default() {
            return Ok(self.usual.clone());
        }
        let mut from_text = locked(&self.from_text);
        if let Some(known) = self.from_files.get(&own).or(from_text.get(&own)) {
            return Ok(known.clone());
        }
        if from_text.len() >= MAX_SETTINGS_FROM_TEXT {
            from_text.clear();
        }
        Ok(from_text.entry(own).insert_entry(own_settings(&self.trust, endpoint)?).get().clone())
    }
}

fn own_settings(shared: &Trust, endpoint: &Endpoint) -> Result<Arc<TlsSettings>, Problem> {
    let [ca_key, chain_key, key_key] = ["ca_file", "client_cert_file", "client_key_file"]
        .map(|key| format!("endpoints.{}.{key}", endpoint.name));
    let own = own(endpoint);
    let mut trust = shared.clone();
    if let Some(path) = &own.ca_file {
        trust = trust.with_own(&ca_key, path)?;
    }
    if let Some(pem) = &own.ca_pem {
        trust = trust.with_own_listed(&ListedCertificate::all_in(pem, &endpoint.name)?);
    }
    let identity =
        own.client_cert_file.as_ref().zip(own.client_key_file.as_ref()).map(|(chain, key)| {
            ClientIdentity {
                chain: PemFile { setting: &chain_key, path: chain },
                key: PemFile { setting: &key_key, path: key },
            }
        });
    trust.client_config(identity).map(settings)
}
