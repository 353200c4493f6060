//! Why a request got no reply, told by the types in the error's chain and never by their text.

use std::error::Error;
use std::io;
use std::time::Duration;

use rustix::io::Errno;
use rustls::CertificateError;

use super::resolver::Unresolved;
use super::tls::is_self_signed;
use crate::delivery::Cause;
use crate::time::spell;

#[derive(Debug)]
pub struct Failure {
    pub cause: Cause,
    pub words: String,
}

impl Failure {
    pub(super) fn timeout(after: Duration) -> Self {
        Self { cause: Cause::Timeout, words: format!("timeout: no reply within {}", spell(after)) }
    }

    pub(super) fn of_request(error: reqwest::Error) -> Self {
        // The URL may hold a token.
        let error = error.without_url();
        let chain =
            || std::iter::successors(Some(&error as &(dyn Error + 'static)), |link| inner(*link));
        chain().find_map(recognise).unwrap_or_else(|| {
            let root = chain().last().map(ToString::to_string).unwrap_or_default();
            Self { cause: Cause::Unreachable, words: format!("request failed: {root}") }
        })
    }
}

impl From<&Unresolved> for Failure {
    fn from(error: &Unresolved) -> Self {
        let cause = match error {
            Unresolved::Unsafe(_) => Cause::UnsafeAddress,
            Unresolved::Dns(error) if is_local(error) => Cause::Local,
            Unresolved::Dns(_) => Cause::Dns,
        };
        Self { cause, words: error.to_string() }
    }
}

/// `io::Error::source` skips the error that it wraps.
fn inner<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a (dyn Error + 'static)> {
    match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|wrapped| wrapped as _),
        None => error.source(),
    }
}

fn recognise(error: &(dyn Error + 'static)) -> Option<Failure> {
    if let Some(error) = error.downcast_ref::<Unresolved>() {
        return Some(error.into());
    }
    let (cause, words) = if let Some(error) = error.downcast_ref::<rustls::Error>() {
        of_tls(error)
    } else if let Some(error) = error.downcast_ref::<hyper::Error>() {
        of_http(error)?
    } else {
        of_socket(error.downcast_ref()?)?
    };
    Some(Failure { cause, words })
}

fn of_tls(error: &rustls::Error) -> (Cause, String) {
    use CertificateError::*;
    let rustls::Error::InvalidCertificate(flaw) = error else {
        return (Cause::Tls, format!("TLS handshake failed: {error}"));
    };
    match flaw {
        Expired | ExpiredContext { .. } => {
            (Cause::CertificateExpired, "expired certificate".into())
        }
        NotValidYet | NotValidYetContext { .. } => {
            (Cause::CertificateExpired, "the certificate is not valid yet".into())
        }
        NotValidForName | NotValidForNameContext { .. } => {
            (Cause::CertificateWrongName, format!("wrong name on the certificate: {flaw}"))
        }
        _ if matches!(flaw, UnknownIssuer | BadSignature) || is_self_signed(flaw) => (
            Cause::CertificateUntrusted,
            "untrusted certificate: self-signed, or from an unknown issuer".into(),
        ),
        _ => (Cause::Tls, format!("invalid certificate: {flaw}")),
    }
}

fn of_http(error: &hyper::Error) -> Option<(Cause, String)> {
    if error.is_parse() {
        return Some((Cause::NotHttp, format!("the reply is not usable HTTP: {error}")));
    }
    (error.is_incomplete_message() || error.is_canceled())
        .then(|| (Cause::Closed, "connection closed before a reply".into()))
}

fn of_socket(error: &io::Error) -> Option<(Cause, String)> {
    use io::ErrorKind::*;
    Some(match error.kind() {
        _ if is_local(error) => {
            (Cause::Local, format!("hookhop could not open a connection: {error}"))
        }
        ConnectionRefused => (Cause::Refused, "connection refused".into()),
        TimedOut => (Cause::Timeout, "timeout while connecting".into()),
        ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof => {
            (Cause::Closed, "connection closed before a reply".into())
        }
        _ => return None,
    })
}

fn is_local(error: &io::Error) -> bool {
    Errno::from_io_error(error).is_some_and(|errno| {
        [Errno::MFILE, Errno::NFILE, Errno::NOBUFS, Errno::NOMEM].contains(&errno)
    })
}
