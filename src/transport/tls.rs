//! Which servers' certificates we trust, and the client certificates that we present.

use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{CryptoProvider, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
};

use super::certificate::{ClientIdentity, ListedCertificate, PemFile, Role};
use crate::error::Problem;

#[derive(Clone, Debug)]
pub struct Trust {
    provider: Arc<CryptoProvider>,
    /// Empty on a machine with no roots at all, where plain HTTP must still work.
    authorities: Vec<Arc<WebPkiServerVerifier>>,
    /// Trusted when a server presents that very certificate.
    listed: Vec<Arc<[ListedCertificate]>>,
}

impl Trust {
    pub fn system() -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        #[expect(deprecated, reason = "it lacks post-quantum key exchange, but builds quickly")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        Self { provider, authorities: Vec::new(), listed: Vec::new() }.with_roots(roots)
    }

    /// For certificates that all endpoints trust. Whoever has the key of a root can sign for any
    /// host, so a server's own certificate does not become one.
    pub fn with_shared(&self, certificates: &[ListedCertificate]) -> Self {
        self.with(certificates, |certificate| certificate.role == Role::Authority)
    }

    /// For a file that only one endpoint, or only the broker connection, trusts.
    pub fn with_own(&self, setting: &str, path: &Path) -> Result<Self, Problem> {
        Ok(self.with(&PemFile { setting, path }.listed_certificates()?, |_| true))
    }

    fn with(&self, listed: &[ListedCertificate], is_root: fn(&&ListedCertificate) -> bool) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(listed.iter().filter(is_root).map(|root| root.der.clone()));
        let mut trust = self.clone().with_roots(roots);
        trust.listed.push(listed.into());
        trust
    }

    fn with_roots(mut self, roots: RootCertStore) -> Self {
        let builder =
            WebPkiServerVerifier::builder_with_provider(roots.into(), self.provider.clone());
        self.authorities.extend(builder.build());
        self
    }

    /// Each has its own cache of sessions, since a resumed session is not verified again.
    pub fn client_config(self, identity: Option<ClientIdentity>) -> Result<ClientConfig, Problem> {
        let builder = ClientConfig::builder_with_provider(self.provider.clone())
            .with_safe_default_protocol_versions()
            .expect("ring supports TLS 1.2 and 1.3")
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self));
        let Some(ClientIdentity { chain, key }) = identity else {
            return Ok(builder.with_no_client_auth());
        };
        builder
            .with_client_auth_cert(chain.certificates()?, key.private_key()?)
            .map_err(|error| key.unusable(error))
    }
}

/// Whether the certificate was refused only because nobody that we trust has signed it.
pub fn is_untrusted(error: &CertificateError) -> bool {
    match error {
        CertificateError::UnknownIssuer | CertificateError::BadSignature => true,
        // `openssl req -x509` marks a self-signed certificate as a CA's.
        CertificateError::Other(other) => {
            other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
        }
        _ => false,
    }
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
        let mut all_listed = self.listed.iter().flat_map(|file| file.iter());
        if let Some(listed) = all_listed.find(|listed| listed.der == *certificate) {
            listed.check_dates(now)?;
            verify_server_name(&certificate.try_into()?, name)?;
            return Ok(ServerCertVerified::assertion());
        }
        let mut refusal = Error::from(CertificateError::UnknownIssuer);
        for authority in &self.authorities {
            match authority.verify_server_cert(certificate, intermediates, name, ocsp, now) {
                Ok(verified) => return Ok(verified),
                Err(Error::InvalidCertificate(error)) if is_untrusted(&error) => {}
                Err(error) => refusal = error,
            }
        }
        Err(refusal)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls12_signature(message, certificate, signature, algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &self.provider.signature_verification_algorithms;
        verify_tls13_signature(message, certificate, signature, algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.provider.signature_verification_algorithms.supported_schemes()
    }
}
