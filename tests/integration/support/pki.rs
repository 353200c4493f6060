//! Certificates, made fresh for each test.

use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair, date_time_ymd,
};
use rustls::pki_types::CertificateDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub certificate: rcgen::Certificate,
    key: KeyPair,
}

/// P-256, as most real servers have.
fn new_key() -> KeyPair {
    KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap()
}

fn parameters(name: &str, is_ca: bool, until_year: i32) -> CertificateParams {
    let mut parameters = CertificateParams::new([name.to_owned()]).unwrap();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.is_ca = if is_ca { IsCa::Ca(BasicConstraints::Unconstrained) } else { IsCa::NoCa };
    parameters.not_after = date_time_ymd(until_year, 1, 1);
    parameters
}

#[expect(deprecated, reason = "the same provider as hookhop's")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    let mut provider = rustls::crypto::ring::default_provider();
    provider.kx_groups.sort_by_key(|group| group.name() != rustls::NamedGroup::X25519);
    Arc::new(provider)
}

fn roots(trusted: Option<CertificateDer<'static>>) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted);
    roots
}

pub fn client_config(trusted: Option<CertificateDer<'static>>) -> rustls::ClientConfig {
    let builder = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap();
    builder.with_root_certificates(roots(trusted)).with_no_client_auth()
}

impl Authority {
    pub fn new() -> Self {
        let mut parameters = parameters("test-ca", true, 2100);
        parameters.subject_alt_names.clear();
        Self(CertifiedIssuer::self_signed(parameters, new_key()).unwrap())
    }

    /// A server's self-signed certificate, whose owner uses its key to sign others.
    pub fn of_server(name: &str, is_ca: bool) -> Self {
        let parameters = parameters(name, is_ca, 2100);
        Self(CertifiedIssuer::self_signed(parameters, new_key()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str, until_year: i32) -> Identity {
        let key = new_key();
        Identity {
            certificate: parameters(name, false, until_year).signed_by(&key, &self.0).unwrap(),
            key,
        }
    }
}

impl Identity {
    /// `openssl req -x509` marks its certificates as a CA's.
    pub fn self_signed(name: &str, is_ca: bool, until_year: i32) -> Self {
        let key = new_key();
        Self { certificate: parameters(name, is_ca, until_year).self_signed(&key).unwrap(), key }
    }

    pub fn pem(&self) -> String {
        self.certificate.pem() + &self.key.serialize_pem()
    }

    pub fn server_config(&self, clients_of: Option<&Authority>) -> ServerConfig {
        let verifier = |authority: &Authority| {
            WebPkiClientVerifier::builder_with_provider(
                roots(Some(authority.0.der().clone())).into(),
                provider(),
            )
            .build()
            .unwrap()
        };
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap();
        let builder = builder.with_client_cert_verifier(
            clients_of.map_or(WebPkiClientVerifier::no_client_auth(), verifier),
        );
        builder
            .with_single_cert(
                vec![self.certificate.der().clone()],
                self.key.serialize_der().try_into().unwrap(),
            )
            .unwrap()
    }
}
