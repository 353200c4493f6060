//! Whom we trust, and the client certificates that we present.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use crate::problem::Problem;

/// The system's roots and `delivery.ca_file`.
#[derive(Debug)]
pub struct Trust {
    /// `None` on a machine with no roots at all, where plain HTTP must still work.
    chains: Option<Arc<WebPkiServerVerifier>>,
    listed: Vec<CertificateDer<'static>>,
}

impl Trust {
    pub fn load(ca_file: Option<&Path>) -> Result<Arc<Self>, Problem> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        let mut listed = Vec::new();
        if let Some(path) = ca_file {
            listed = certificates("delivery.ca_file", path)?;
            listed
                .iter()
                .try_for_each(|root| roots.add(root.clone()))
                .map_err(|error| unusable("delivery.ca_file", path, error))?;
        }
        Ok(Arc::new(Self {
            chains: WebPkiServerVerifier::builder_with_provider(roots.into(), provider())
                .build()
                .ok(),
            listed,
        }))
    }

    pub fn client_config(
        self: &Arc<Self>,
        identity: Option<(&str, &Path, &Path)>,
    ) -> Result<ClientConfig, Problem> {
        let versions =
            ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let builder = versions
            .expect("ring supports TLS 1.2 and 1.3")
            .dangerous()
            .with_custom_certificate_verifier(self.clone());
        let Some((endpoint, chain_file, key_file)) = identity else {
            return Ok(builder.with_no_client_auth());
        };
        let chain = certificates(&format!("endpoints.{endpoint}.client_cert_file"), chain_file)?;
        let setting = format!("endpoints.{endpoint}.client_key_file");
        // A PEM error may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(pem(&setting, key_file)?.as_bytes());
        let key =
            key.map_err(|_| unusable(&setting, key_file, "it holds no unencrypted private key"))?;
        builder
            .with_client_auth_cert(chain, key)
            .map_err(|error| unusable(&setting, key_file, error))
    }

    fn chains(&self) -> Result<&WebPkiServerVerifier, Error> {
        self.chains.as_deref().ok_or(Error::InvalidCertificate(CertificateError::UnknownIssuer))
    }
}

/// The only provider that is compiled in, so lapin picks it too.
#[expect(
    deprecated,
    reason = "it lacks post-quantum key exchange, but builds quickly and with no system library"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

fn pem(setting: &str, path: &Path) -> Result<String, Problem> {
    crate::text::read_file(path).map_err(|why| unusable(setting, path, why))
}

fn certificates(setting: &str, path: &Path) -> Result<Vec<CertificateDer<'static>>, Problem> {
    let found: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(pem(setting, path)?.as_bytes()).collect();
    found
        .ok()
        .filter(|found| !found.is_empty())
        .ok_or_else(|| unusable(setting, path, "it holds no certificate"))
}

fn unusable(setting: &str, path: &Path, why: impl std::fmt::Display) -> Problem {
    Problem::config(
        format!("`{setting}` names {}, which cannot be used: {why}", path.display()),
        "name a PEM file that hookhop's user may read",
    )
}

/// Whether a server presented a CA's certificate as its own, as `openssl req -x509` makes them.
pub fn is_self_signed(error: &CertificateError) -> bool {
    matches!(error, CertificateError::Other(other) if other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity))
}

impl ServerCertVerifier for Trust {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        match self.chains()?.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            // The operator listed this very certificate. webpki checked its dates before objecting.
            Err(Error::InvalidCertificate(error))
                if is_self_signed(&error) && self.listed.contains(certificate) =>
            {
                verify_server_name(&certificate.try_into()?, name)
                    .map(|()| ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains()?.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.chains()?.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
