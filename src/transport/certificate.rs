//! Reads the PEM files that the config names, and tells a CA's certificate from a server's.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::Path;

use rustls::CertificateError;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{
    CertificateDer, PrivateKeyDer, ServerName, SubjectPublicKeyInfoDer, UnixTime,
};
use x509_cert::certificate::{CertificateInner, Raw};
use x509_cert::der::{Decode, Encode};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{BasicConstraints, SubjectAltName};

use crate::error::Problem;

/// A file, and the config key that names it.
#[derive(Clone, Copy)]
pub struct PemFile<'a> {
    pub setting: &'a str,
    pub path: &'a Path,
}

/// The certificate that we present, and its key.
pub struct ClientIdentity<'a> {
    pub chain: PemFile<'a>,
    pub key: PemFile<'a>,
}

/// One certificate of a `ca_file`.
#[derive(Clone, Debug)]
pub struct ListedCertificate {
    pub der: CertificateDer<'static>,
    pub subject: String,
    pub role: Role,
    valid_seconds: RangeInclusive<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Authority,
    Server,
    /// Marked as a CA's, but for a DNS name or an address, as `openssl req -x509` makes them.
    ServerMarkedAsAuthority,
}

impl PemFile<'_> {
    pub fn unusable(self, why: impl Display) -> Problem {
        Problem::config(
            format!(
                "`{}` names {}, which cannot be used: {why}",
                self.setting,
                self.path.display()
            ),
            "name a PEM file that hookhop's user may read",
        )
    }

    fn text(self) -> Result<String, Problem> {
        crate::text::read_file(self.path).map_err(|why| self.unusable(why))
    }

    pub fn certificates(self) -> Result<Vec<CertificateDer<'static>>, Problem> {
        match CertificateDer::pem_slice_iter(self.text()?.as_bytes()).collect::<Result<Vec<_>, _>>()
        {
            Ok(found) if !found.is_empty() => Ok(found),
            _ => Err(self.unusable("it holds no certificate")),
        }
    }

    pub fn private_key(self) -> Result<PrivateKeyDer<'static>, Problem> {
        // A PEM error may quote a line of the key.
        PrivateKeyDer::from_pem_slice(self.text()?.as_bytes())
            .map_err(|_| self.unusable("it holds no unencrypted private key"))
    }

    pub fn listed_certificates(self) -> Result<Vec<ListedCertificate>, Problem> {
        let parse = |der| ListedCertificate::parse(der).map_err(|error| self.unusable(error));
        self.certificates()?.into_iter().map(parse).collect()
    }
}

impl ListedCertificate {
    /// For an endpoint's `ca_pem`.
    pub fn all_in(pem: &str, endpoint: &str) -> Result<Vec<Self>, Problem> {
        let found =
            CertificateDer::pem_slice_iter(pem.as_bytes()).map(|der| Self::parse(der.ok()?).ok());
        found.collect::<Option<Vec<_>>>().filter(|found| !found.is_empty()).ok_or_else(|| Problem {
            field: Some("ca_pem".into()),
            ..Problem::config(
                format!("`endpoints.{endpoint}.ca_pem` holds no usable certificate"),
                "give the text of a PEM file, with its line breaks",
            )
        })
    }

    fn parse(der: CertificateDer<'static>) -> x509_cert::der::Result<Self> {
        let parsed = CertificateInner::<Raw>::from_der(&der)?;
        let fields = parsed.tbs_certificate();
        let is_ca = fields
            .get_extension::<BasicConstraints>()?
            .is_some_and(|(_, constraints)| constraints.ca);
        let is_host = |name: &GeneralName| {
            matches!(name, GeneralName::DnsName(_) | GeneralName::IpAddress(_))
        };
        let names_a_host = fields
            .get_extension::<SubjectAltName>()?
            .is_some_and(|(_, names)| names.0.iter().any(is_host));
        let role = match (is_ca, names_a_host) {
            (true, false) => Role::Authority,
            (true, true) => Role::ServerMarkedAsAuthority,
            (false, _) => Role::Server,
        };
        let first = fields.validity().not_before.to_unix_duration().as_secs();
        let last = fields.validity().not_after.to_unix_duration().as_secs();
        Ok(Self { der, subject: fields.subject().to_string(), role, valid_seconds: first..=last })
    }

    pub fn check_dates(&self, now: UnixTime) -> Result<(), CertificateError> {
        if now.as_secs() < *self.valid_seconds.start() {
            Err(CertificateError::NotValidYet)
        } else if now.as_secs() > *self.valid_seconds.end() {
            Err(CertificateError::Expired)
        } else {
            Ok(())
        }
    }

    /// For a certificate in `delivery.ca_file` that an operator may have meant as a CA's.
    pub fn warning(&self) -> Option<String> {
        let why = match self.role {
            Role::ServerMarkedAsAuthority => "has a DNS name or an address",
            Role::Server if version_1_key(&self.der).is_some() => {
                "is of version 1, which cannot say that it is a CA's"
            }
            Role::Server | Role::Authority => return None,
        };
        Some(format!(
            "delivery.ca_file: the certificate {:?} {why}, so it is trusted only as itself; \
             if it signs other certificates, name it in the ca_file of each endpoint that needs it",
            self.subject
        ))
    }
}

/// The public key of a certificate of version 1, which webpki does not read.
pub fn version_1_key(der: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    let parsed = CertificateInner::<Raw>::from_der(der).ok()?;
    let fields = parsed.tbs_certificate();
    let key = fields.subject_public_key_info().to_der().ok()?;
    (fields.version() == x509_cert::Version::V1).then(|| key.into())
}

/// Whether it has no subject alternative name, and its common name is this host's.
pub fn names_only_in_common_name(der: &CertificateDer<'_>, host: &ServerName<'_>) -> bool {
    let Ok(parsed) = CertificateInner::<Raw>::from_der(der) else { return false };
    let fields = parsed.tbs_certificate();
    let Ok(Some(name)) = fields.subject().common_name() else { return false };
    let name = name.value().to_ascii_lowercase();
    let host = host.to_str().to_ascii_lowercase();
    let wildcard = host.split_once('.').map(|(_, domain)| format!("*.{domain}"));
    matches!(fields.get_extension::<SubjectAltName>(), Ok(None))
        && (name == host || Some(name) == wildcard)
}
