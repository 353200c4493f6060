//! Each endpoint's TLS settings. Endpoints that trust and present the same share theirs.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use rustls::ClientConfig;
use rustls::client::Resumption;

use super::certificate::{ClientIdentity, ListedCertificate, PemFile};
use super::tls::Trust;
use crate::config::Config;
use crate::endpoint::Endpoint;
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

/// The `ca_file`, the client certificate and the `ca_pem`.
type Own = (Option<PathBuf>, Option<(PathBuf, PathBuf)>, Option<Arc<str>>);

fn own(endpoint: &Endpoint) -> Own {
    (endpoint.ca_file.clone(), endpoint.client_certificate.clone(), endpoint.ca_pem.clone())
}

fn settings(client: ClientConfig) -> Arc<TlsSettings> {
    Arc::new(TlsSettings { id: uuid::Uuid::new_v4(), client })
}

impl EndpointTls {
    /// Reads every file now, so that a bad one fails the start or the reload.
    pub fn new(config: &Config) -> Result<Self, Problem> {
        let shared_certificates = match &config.delivery.ca_file {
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
            if own != Own::default() && !from_files.contains_key(&own) {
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
    let mut trust = shared.clone();
    if let Some(path) = &endpoint.ca_file {
        trust = trust.with_own(&ca_key, path)?;
    }
    if let Some(pem) = &endpoint.ca_pem {
        trust = trust.with_own_listed(&ListedCertificate::all_in(pem, &endpoint.name)?);
    }
    let identity = endpoint.client_certificate.as_ref().map(|(chain, key)| ClientIdentity {
        chain: PemFile { setting: &chain_key, path: chain },
        key: PemFile { setting: &key_key, path: key },
    });
    trust.client_config(identity).map(settings)
}
