//! Which servers' certificates we trust, and the client certificates that we present.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{WebPkiServerVerifier, verify_server_name};
use rustls::crypto::{
    verify_tls12_signature, verify_tls13_signature, verify_tls13_signature_with_raw_key,
};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, OtherError, RootCertStore,
    SignatureScheme,
};

use super::algorithms::PROVIDER;
use super::certificate::{
    ClientIdentity, ListedCertificate, PemFile, Role, names_only_in_common_name, version_1_key,
};
use crate::error::Problem;

tokio::task_local! {
    /// How far the handshake of this task has come. A server's alert does not say why it is sent.
    pub static SAW_CERTIFICATE: Cell<bool>;
}

/// A certificate that would do, if common names still counted.
#[derive(Debug, thiserror::Error)]
#[error("the certificate has only a common name, and no subjectAltName")]
pub struct CommonNameOnly;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Scope {
    Everyone,
    /// It can vouch for no other endpoint's host, so a common name is enough.
    OneEndpoint,
}

#[derive(Clone, Debug)]
pub struct Trust {
    /// Empty on a machine with no roots at all, where plain HTTP must still work.
    authorities: Vec<(Arc<WebPkiServerVerifier>, Scope)>,
    /// Trusted when a server presents that very certificate.
    listed: Vec<Arc<[ListedCertificate]>>,
    trusts_any: bool,
    checks_own_names: bool,
}

impl Trust {
    pub fn system() -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        Self { trusts_any: false, ..Self::any_certificate() }.with_roots(roots, Scope::Everyone)
    }

    /// Only for PostgreSQL's `sslmode=prefer`, which would do without TLS too.
    pub fn any_certificate() -> Self {
        Self {
            authorities: Vec::new(),
            listed: Vec::new(),
            trusts_any: true,
            checks_own_names: true,
        }
    }

    /// For certificates that all endpoints trust. Whoever has the key of a root can sign for any
    /// host, so a server's own certificate does not become one.
    pub fn with_shared(&self, certificates: &[ListedCertificate]) -> Self {
        self.with(certificates, Scope::Everyone)
    }

    /// For a file that only one endpoint, or only the broker connection, trusts.
    pub fn with_own(&self, setting: &str, path: &Path) -> Result<Self, Problem> {
        Ok(self.with(&PemFile { setting, path }.listed_certificates()?, Scope::OneEndpoint))
    }

    /// Only for PostgreSQL's `sslmode=verify-ca`. The system's CAs sign for anybody, so their names still count.
    pub fn own_for_any_name(self) -> Self {
        Self { checks_own_names: false, ..self }
    }

    pub fn with_own_listed(&self, listed: &[ListedCertificate]) -> Self {
        self.with(listed, Scope::OneEndpoint)
    }

    fn with(&self, listed: &[ListedCertificate], scope: Scope) -> Self {
        let is_root =
            |it: &&ListedCertificate| scope == Scope::OneEndpoint || it.role == Role::Authority;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(listed.iter().filter(is_root).map(|root| root.der.clone()));
        let mut trust = self.clone().with_roots(roots, scope);
        trust.listed.push(listed.into());
        trust
    }

    fn with_roots(mut self, roots: RootCertStore, scope: Scope) -> Self {
        let builder = WebPkiServerVerifier::builder_with_provider(roots.into(), PROVIDER.clone());
        self.authorities.extend(builder.build().map(|verifier| (verifier, scope)));
        self
    }

    /// Each has its own cache of sessions, since a resumed session is not verified again.
    pub fn client_config(self, identity: Option<ClientIdentity>) -> Result<ClientConfig, Problem> {
        let builder = ClientConfig::builder_with_provider(PROVIDER.clone())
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
        CertificateError::UnknownIssuer => true,
        // A CA of the same name as its issuer, with another key.
        CertificateError::BadSignature
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => true,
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
        let _ = SAW_CERTIFICATE.try_with(|saw| saw.set(true));
        if self.trusts_any {
            return Ok(ServerCertVerified::assertion());
        }
        let mut all_listed = self.listed.iter().flat_map(|file| file.iter());
        if let Some(listed) = all_listed.find(|listed| listed.der == *certificate) {
            listed.check_dates(now)?;
            if self.checks_own_names && !names_only_in_common_name(certificate, name) {
                let parsed =
                    certificate.try_into().map_err(|_| CertificateError::NotValidForName)?;
                verify_server_name(&parsed, name)?;
            }
            return Ok(ServerCertVerified::assertion());
        }
        let mut refusal = Error::from(CertificateError::UnknownIssuer);
        for (authority, scope) in &self.authorities {
            match authority.verify_server_cert(certificate, intermediates, name, ocsp, now) {
                Ok(verified) => return Ok(verified),
                Err(Error::InvalidCertificate(error)) if is_untrusted(&error) => {}
                // The name is checked last, so the chain is good.
                Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                    ..
                })) if *scope == Scope::OneEndpoint && !self.checks_own_names => {
                    return Ok(ServerCertVerified::assertion());
                }
                Err(Error::InvalidCertificate(CertificateError::NotValidForNameContext {
                    ..
                })) if names_only_in_common_name(certificate, name) => {
                    if *scope == Scope::OneEndpoint {
                        return Ok(ServerCertVerified::assertion());
                    }
                    refusal = CertificateError::Other(OtherError(Arc::new(CommonNameOnly))).into();
                }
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
        let algorithms = &PROVIDER.signature_verification_algorithms;
        verify_tls12_signature(message, certificate, signature, algorithms)
            .or_else(|error| verify_with_version_1(message, certificate, signature).ok_or(error))
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let algorithms = &PROVIDER.signature_verification_algorithms;
        verify_tls13_signature(message, certificate, signature, algorithms).or_else(|error| {
            verify_tls13_signature_with_raw_key(
                message,
                &version_1_key(certificate).ok_or(error)?,
                signature,
                algorithms,
            )
        })
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        PROVIDER.signature_verification_algorithms.supported_schemes()
    }
}

/// For TLS 1.2. Only a listed certificate of version 1 gets this far.
fn verify_with_version_1(
    message: &[u8],
    certificate: &CertificateDer<'_>,
    signature: &DigitallySignedStruct,
) -> Option<HandshakeSignatureValid> {
    let key = version_1_key(certificate)?;
    let key = webpki::RawPublicKeyEntity::try_from(&key).ok()?;
    let mut schemes = PROVIDER.signature_verification_algorithms.mapping.iter();
    let (_, algorithms) = schemes.find(|(scheme, _)| *scheme == signature.scheme)?;
    let is_valid = algorithms
        .iter()
        .any(|it| key.verify_signature(*it, message, signature.signature()).is_ok());
    is_valid.then(HandshakeSignatureValid::assertion)
}
