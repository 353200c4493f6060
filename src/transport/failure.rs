//! Why a request got no reply, told by the types in the error's chain and never by their text.

use std::error::Error;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use rustix::io::Errno;
use rustls::{AlertDescription, CertificateError, PeerIncompatible};

use super::deadline::Deadline;
use super::names::LookupError;
use super::own_fault;
use super::resolver::ResolveError;
use super::tls::{CommonNameOnly, SAW_CERTIFICATE, is_untrusted};
use crate::delivery::FailureCause;
use crate::time::format_span;

#[derive(Debug)]
pub struct Failure {
    pub cause: FailureCause,
    pub words: String,
    /// The receiver closed an idle connection just as the request went out on it.
    pub is_stale_connection: bool,
    /// No byte of the request was sent.
    pub(super) was_connecting: bool,
    /// The request's last byte was written, so the receiver may have run it.
    pub was_sent: bool,
}

impl Failure {
    pub(super) fn new(cause: FailureCause, words: impl Into<String>) -> Self {
        Self {
            cause,
            words: words.into(),
            is_stale_connection: false,
            was_connecting: false,
            was_sent: false,
        }
    }

    #[cfg(test)]
    pub fn after_sending(cause: FailureCause) -> Self {
        Self { was_sent: true, ..Self::new(cause, "") }
    }

    pub(super) fn timeout(after: Duration) -> Self {
        Self::new(FailureCause::Timeout, format!("timeout: no reply within {}", format_span(after)))
    }

    pub(super) fn of_stall() -> Self {
        Self::new(
            FailureCause::Local,
            "hookhop stood still, as in a paused VM, during this request",
        )
    }

    /// While we stand still, our other timers run out and receivers give up on us.
    pub(super) fn unless_stalled(self, deadline: &Deadline) -> Self {
        use FailureCause::*;
        let may_be_ours = match self.cause {
            Timeout | DnsTimeout => !self.was_sent,
            Closed => !self.is_stale_connection,
            _ => false,
        };
        if may_be_ours && deadline.has_stalled() {
            return Self { was_sent: self.was_sent, ..Self::of_stall() };
        }
        self
    }

    pub(super) fn is_unanswered(&self) -> bool {
        matches!(self.cause, FailureCause::Timeout | FailureCause::Closed)
            && !self.is_stale_connection
    }

    pub(super) fn of_connecting(error: reqwest::Error, addresses: &[IpAddr]) -> Self {
        let errno = std::iter::successors(Some(&error as &dyn Error), |link| inner(*link))
            .find_map(|link| Errno::from_io_error(link.downcast_ref()?));
        match errno.and_then(|errno| own_fault::of_connecting(errno, addresses)) {
            Some(why) => Self::new(
                FailureCause::Local,
                format!("hookhop could not open a connection: {why}"),
            ),
            None => error.into(),
        }
    }

    pub(super) fn of_chain(error: &(dyn Error + 'static)) -> Self {
        let chain = || std::iter::successors(Some(error), |link| inner(*link));
        chain().find_map(recognise).unwrap_or_else(|| {
            let root = chain().last().map(ToString::to_string).unwrap_or_default();
            Self::new(FailureCause::Other, format!("request failed: {root}"))
        })
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            return Self::new(FailureCause::Timeout, "timeout while connecting");
        }
        // The URL may hold a token.
        Self::of_chain(&error.without_url())
    }
}

impl From<LookupError> for Failure {
    fn from(error: LookupError) -> Self {
        let cause = match error {
            LookupError::NoAddress | LookupError::NoAnswer => FailureCause::Dns,
            LookupError::Timeout => FailureCause::DnsTimeout,
            LookupError::ResolverDown | LookupError::Local(_) => FailureCause::Local,
        };
        Self::new(cause, error.to_string())
    }
}

impl From<ResolveError> for Failure {
    fn from(error: ResolveError) -> Self {
        match error {
            ResolveError::Unsafe(..) => Self::new(FailureCause::UnsafeAddress, error.to_string()),
            ResolveError::Lookup(error) => error.into(),
        }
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
    let (cause, words) = match error.downcast_ref::<rustls::Error>() {
        Some(error) => of_tls(error),
        None => of_socket(error.downcast_ref()?)?,
    };
    Some(Failure::new(cause, words))
}

fn of_tls(error: &rustls::Error) -> (FailureCause, String) {
    use rustls::Error::*;
    let cause = match error {
        InvalidCertificate(flaw) => return of_certificate(flaw),
        InvalidMessage(rustls::InvalidMessage::InvalidContentType) => {
            return (
                FailureCause::PortIsPlain,
                "TLS handshake failed: the port does not speak TLS".into(),
            );
        }
        AlertReceived(alert) => of_alert(*alert),
        PeerIncompatible(self::PeerIncompatible::ServerDoesNotSupportTls12Or13) => {
            FailureCause::TlsOldVersion
        }
        _ => FailureCause::Tls,
    };
    (cause, format!("TLS handshake failed: {error}"))
}

fn of_alert(alert: AlertDescription) -> FailureCause {
    use AlertDescription::*;
    match (alert, SAW_CERTIFICATE.try_with(std::cell::Cell::get).ok()) {
        (ProtocolVersion, _) => FailureCause::TlsOldVersion,
        (
            CertificateRequired | BadCertificate | UnknownCA | CertificateExpired
            | CertificateUnknown,
            _,
        )
        | (HandshakeFailure, Some(true)) => FailureCause::TlsClientCertificate,
        (HandshakeFailure | InsufficientSecurity, Some(false)) => FailureCause::TlsNoCommonCipher,
        // The first handshake is over, so this is about a second one.
        (HandshakeFailure | NoRenegotiation, None) => FailureCause::TlsRenegotiation,
        _ => FailureCause::Tls,
    }
}

fn of_certificate(flaw: &CertificateError) -> (FailureCause, String) {
    use CertificateError::*;
    match flaw {
        Expired | ExpiredContext { .. } => {
            (FailureCause::CertificateExpired, "expired certificate".into())
        }
        NotValidYet | NotValidYetContext { .. } => {
            (FailureCause::CertificateExpired, "the certificate is not valid yet".into())
        }
        NotValidForName | NotValidForNameContext { .. } => {
            (FailureCause::CertificateWrongName, format!("wrong name on the certificate: {flaw}"))
        }
        Other(other) if other.0.is::<CommonNameOnly>() => {
            (FailureCause::CertificateCommonNameOnly, other.to_string())
        }
        Other(other) if other.0.downcast_ref() == Some(&webpki::Error::UnsupportedCertVersion) => {
            (FailureCause::CertificateV1, "the certificate is of version 1".into())
        }
        UnsupportedSignatureAlgorithmContext { .. } => (
            FailureCause::CertificateWeakKey,
            "the certificate's key or signature is not supported".into(),
        ),
        // From the handshake's own signature. A chain's counts as untrusted.
        BadSignature => (
            FailureCause::CertificateWeakKey,
            "the server's signature cannot be verified with its certificate's key".into(),
        ),
        _ if is_untrusted(flaw) => (
            FailureCause::CertificateUntrusted,
            "untrusted certificate: self-signed, or from an unknown issuer".into(),
        ),
        _ => (FailureCause::Tls, format!("invalid certificate: {flaw}")),
    }
}

fn of_socket(error: &io::Error) -> Option<(FailureCause, String)> {
    use io::ErrorKind::*;
    Some(match error.kind() {
        _ if Errno::from_io_error(error).is_some_and(own_fault::is_shortage) => {
            (FailureCause::Local, format!("hookhop could not open a connection: {error}"))
        }
        ConnectionRefused => (FailureCause::Refused, "connection refused".into()),
        HostUnreachable | NetworkUnreachable | NetworkDown | AddrNotAvailable => {
            (FailureCause::Unreachable, format!("no route to the host: {error}"))
        }
        TimedOut => (FailureCause::Timeout, "timeout while connecting".into()),
        ConnectionReset | ConnectionAborted | BrokenPipe | UnexpectedEof => {
            (FailureCause::Closed, "connection closed before a reply".into())
        }
        _ => return None,
    })
}
