//! Gives one attempt its code. It claims only what the evidence shows.

use url::Url;

use super::code::Code;
use crate::delivery::state::AttemptDetail;
use crate::delivery::status::FailureCause;

/// Receivers refuse a signature whose time is further off than this.
pub(super) const TOLERATED_SKEW_S: u64 = 300;
const LOGIN_WORDS: [&str; 8] =
    ["login", "log-in", "log_in", "signin", "sign-in", "sign_in", "oauth", "/sso"];
const BOT_CHECK_WORDS: [&str; 7] = [
    "<title>just a moment",
    "challenge-platform",
    "checking your browser",
    "attention required! | cloudflare",
    "sgcaptcha",
    "_incapsula_resource",
    "ddos-guard",
];
/// What nginx, Apache, Go and Tomcat answer.
const PLAIN_HTTP_TO_TLS_WORDS: [&str; 4] = [
    "plain http request was sent to https port",
    "plain http to an ssl-enabled server",
    "http request to an https server",
    "host and port requires tls",
];

/// An attempt, and what was known of it and of its endpoint that the log does not keep.
#[derive(Clone, Copy)]
pub struct Evidence<'a> {
    pub detail: &'a AttemptDetail,
    pub was_accepted: bool,
    pub url: Option<&'a Url>,
    /// As the reply gave it, with nothing masked.
    pub location: Option<&'a str>,
    /// The whole body, as text.
    pub body: &'a str,
    /// A header says that a CDN has answered with its bot check.
    pub is_bot_check: bool,
    /// The reply has a `WWW-Authenticate` for a user name and password.
    pub asks_for_login: bool,
    pub secret_has_space: bool,
    /// What the contract makes of the reply, if it is a failure.
    pub of_contract: Option<Code>,
}

impl<'a> Evidence<'a> {
    /// No more than the log keeps.
    pub fn of(detail: &'a AttemptDetail) -> Self {
        Self {
            detail,
            was_accepted: false,
            url: None,
            location: detail.location.as_deref(),
            body: detail.response.as_deref().unwrap_or_default(),
            is_bot_check: false,
            asks_for_login: false,
            secret_has_space: false,
            of_contract: None,
        }
    }
}

/// `None` when nothing is wrong.
pub fn classify(evidence: &Evidence<'_>) -> Option<Code> {
    let body = evidence.body.to_ascii_lowercase();
    if evidence.was_accepted {
        let is_stopped = sets_cookie_and_reloads(&body);
        return if evidence.is_bot_check {
            Some(Code::BotChallenge)
        } else {
            is_stopped.then_some(Code::ScriptNotRun)
        };
    }
    if evidence.of_contract.is_some() && !sets_cookie_and_reloads(&body) {
        return evidence.of_contract;
    }
    Some(match (evidence.detail.cause, evidence.detail.status_code) {
        (Some(cause), _) => of_cause(cause, evidence.url),
        (None, Some(status)) => of_reply(status, &body, evidence),
        (None, None) => Code::RequestFailed,
    })
}

fn has_any(text: &str, words: &[&str]) -> bool {
    words.iter().any(|word| text.contains(word))
}

fn sets_cookie_and_reloads(body: &str) -> bool {
    let reloads =
        ["location.href", "location.reload", "location.replace", "location=", "location ="];
    body.contains("<script") && body.contains("document.cookie") && has_any(body, &reloads)
}

fn of_cause(cause: FailureCause, url: Option<&Url>) -> Code {
    let is_plain_to_tls_port =
        url.is_some_and(|url| url.scheme() == "http" && matches!(url.port(), Some(443 | 8443)));
    match cause {
        FailureCause::UnsafeAddress => Code::UnsafeAddress,
        FailureCause::Dns => Code::DnsNotFound,
        FailureCause::DnsTimeout => Code::DnsTimeout,
        FailureCause::Refused => Code::ConnectionRefused,
        FailureCause::Unreachable => Code::Unreachable,
        FailureCause::Timeout => Code::Timeout,
        FailureCause::Closed if is_plain_to_tls_port => Code::PortIsTls,
        FailureCause::Closed => Code::ClosedEarly,
        FailureCause::NotHttp => Code::NotHttp,
        FailureCause::NoGreeting | FailureCause::Silent => Code::NotVotifier,
        FailureCause::PortIsPlain => Code::PortIsPlainHttp,
        FailureCause::PortIsTls => Code::PortIsTls,
        FailureCause::CertificateExpired => Code::CertificateExpired,
        FailureCause::CertificateUntrusted => Code::CertificateUntrusted,
        FailureCause::CertificateWrongName => Code::CertificateWrongName,
        FailureCause::CertificateCommonNameOnly => Code::CertificateCommonNameOnly,
        FailureCause::CertificateV1 => Code::CertificateV1,
        FailureCause::CertificateWeakKey => Code::CertificateWeakKey,
        FailureCause::TlsOldVersion => Code::TlsOldVersion,
        FailureCause::TlsNoCommonCipher => Code::TlsNoCommonCipher,
        FailureCause::TlsClientCertificate => Code::TlsClientCertificate,
        FailureCause::TlsRenegotiation => Code::TlsRenegotiation,
        FailureCause::TlsName => Code::TlsName,
        FailureCause::Tls => Code::TlsFailed,
        FailureCause::Local => Code::OwnFault,
        FailureCause::Other => Code::RequestFailed,
    }
}

fn of_reply(status: u16, body: &str, evidence: &Evidence<'_>) -> Code {
    let is_page = has_any(body, &["<html", "<!doctype"]);
    let may_be_bot_check = matches!(status, 202 | 403 | 429 | 503) && is_page;
    if evidence.is_bot_check || (may_be_bot_check && has_any(body, &BOT_CHECK_WORDS)) {
        return Code::BotChallenge;
    }
    if let Some(code) = of_ingest_reply(status, body) {
        return code;
    }
    match status {
        200..300 if sets_cookie_and_reloads(body) => Code::ScriptNotRun,
        200..300 => Code::NotIngestEndpoint,
        300..400 if status != 304 => of_redirect(status, evidence),
        400 | 497 if has_any(body, &PLAIN_HTTP_TO_TLS_WORDS) => Code::PortIsTls,
        400 if body.contains("no required ssl certificate") => Code::TlsClientCertificate,
        401 if evidence.asks_for_login => Code::LoginRequired,
        403 if is_page && !body.contains("signature") => Code::Forbidden,
        401 | 403 => of_refused_signature(body, evidence),
        400 if body.contains("signature") && !body.contains("malformed") => {
            of_refused_signature(body, evidence)
        }
        400 | 415 | 422 => Code::BadRequest,
        404 => Code::NotFound,
        405 | 501 => Code::MethodNotAllowed,
        410 => Code::Gone,
        413 | 414 | 431 => Code::RequestTooLarge,
        429 => Code::RateLimited,
        502 | 504 | 520..=530 => Code::GatewayError,
        500..600 => Code::ServerError,
        _ => Code::UnexpectedStatus,
    }
}

fn of_ingest_reply(status: u16, body: &str) -> Option<Code> {
    Some(match status {
        404 if body.contains("referrals not enabled") => Code::ReferralsNotEnabled,
        404 if body.contains("unknown referral token") => Code::UnknownReferralToken,
        404 if body.contains("unknown server") => Code::UnknownServer,
        422 if body.contains("invalid state transition") && body.contains("clicked") => {
            Code::ReferralTooEarly
        }
        422 if body.contains("invalid state transition") => Code::ReferralOutOfOrder,
        _ => return None,
    })
}

fn of_refused_signature(body: &str, evidence: &Evidence<'_>) -> Code {
    // A proxy may have written the `Date`, so the script's own word counts for more.
    let blames_time = has_any(body, &["stale", "too old", "too new", "tolerance"])
        && !has_any(body, &[" or ", "bad_signature"]);
    let is_off =
        evidence.detail.clock_skew_s.is_some_and(|it| it.unsigned_abs() > TOLERATED_SKEW_S);
    if blames_time || (is_off && !body.contains("bad_signature")) {
        Code::ClockSkew
    } else if evidence.secret_has_space {
        Code::SecretHasSpace
    } else {
        Code::WrongSecret
    }
}

fn of_redirect(status: u16, evidence: &Evidence<'_>) -> Code {
    let Some(location) = evidence.location else { return Code::UnexpectedStatus };
    let from = evidence.url;
    let to = Url::options().base_url(from).parse(location).ok();
    if let Some((from, to)) = from.zip(to.as_ref()) {
        let paths = [from, to].map(|url| url.path().trim_end_matches('/'));
        // A contract may have added parameters of its own.
        let keeps_query = |query: &str| query.starts_with(from.query().unwrap_or_default());
        let is_same_page = paths[0] == paths[1] && to.query().is_none_or(keeps_query);
        if is_same_page && from.host() != to.host() {
            return Code::RedirectHost;
        } else if is_same_page && from.scheme() == "http" && to.scheme() == "https" {
            return Code::RedirectToHttps;
        } else if is_same_page && from.path() != to.path() {
            return Code::RedirectSlash;
        }
    }
    let place = location.split('?').next().unwrap_or_default().to_ascii_lowercase();
    match status {
        _ if has_any(&place, &LOGIN_WORDS) => Code::RedirectToLogin,
        302 | 303 | 307 => Code::RedirectTemporary,
        _ => Code::Redirect,
    }
}
