//! Puts a delivery's state and its last attempt into words.

use serde::Serialize;

use super::classify::{Evidence, TOLERATED_SKEW_S, classify, firewall_in};
use super::code::Code;
use crate::delivery::state::{AttemptDetail, AttemptEntry};
use crate::delivery::status::{FailureCause, Reason, Status};

pub const OWN_FAULT_ADVICE: &str = "The fault is on hookhop's side, so no attempt is used. Check this machine's network, resolver and limits, and delivery.proxy if it is set.";

/// Fit to be shown to a server's owner.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, utoipa::ToSchema)]
pub struct Diagnosis {
    pub code: Code,
    pub title: &'static str,
    /// What is wrong, and what to do.
    pub message: String,
}

impl From<Code> for Diagnosis {
    fn from(code: Code) -> Self {
        Self { code, title: code.title(), message: code.remedy().into() }
    }
}

impl AttemptEntry {
    /// That of its request, or else that of its reason.
    pub fn diagnosis(&self) -> Option<Code> {
        self.detail.diagnosis.or_else(|| Some(diagnose(self.status, self.reason, None)?.code))
    }
}

/// `last` is the delivery's latest request. `None` when nothing is wrong.
pub fn diagnose(
    status: Status,
    reason: Option<Reason>,
    last: Option<&AttemptDetail>,
) -> Option<Diagnosis> {
    let of_last = last.and_then(|last| of_attempt(status, last));
    match (status, reason.and_then(of_reason)) {
        (Status::Delivered, _) | (_, None) => of_last,
        // It waits because of the last failure, so that is the better explanation.
        (_, Some(code @ (Code::Backlog | Code::Expired | Code::Interrupted))) => {
            of_last.or(Some(code.into()))
        }
        (_, Some(Code::InDoubt))
            if of_last.as_ref().is_some_and(|it| it.code == Code::VotifierNoAnswer) =>
        {
            let message = [Code::InDoubt, Code::VotifierNoAnswer].map(Code::remedy).join(" ");
            Some(Diagnosis { message, ..Code::InDoubt.into() })
        }
        (_, Some(code)) => of_last.filter(|it| it.code == code).or(Some(code.into())),
    }
}

fn of_attempt(status: Status, attempt: &AttemptDetail) -> Option<Diagnosis> {
    let was_requested = attempt.status_code.is_some() || attempt.cause.is_some();
    // An attempt in a log of format 1 has no code.
    let has_failed = was_requested && status != Status::Delivered;
    let code =
        attempt.diagnosis.or_else(|| has_failed.then(|| classify(&Evidence::of(attempt))))?;
    let mut diagnosis = Diagnosis::from(code);
    if let Some(seen) = what_was_seen(code, attempt) {
        diagnosis.message = format!("{} {seen}", diagnosis.message);
    }
    Some(diagnosis)
}

fn of_reason(reason: Reason) -> Option<Code> {
    Some(match reason {
        Reason::Paused => Code::Paused,
        Reason::EndpointBusy => Code::Backlog,
        Reason::EndpointUnusable | Reason::NotConfigured => Code::NotConfigured,
        Reason::AwaitingEarlierEvent => Code::AwaitingEarlierEvent,
        Reason::AwaitingClaim => Code::AwaitingClaim,
        Reason::Unclaimed => Code::Unclaimed,
        Reason::Interrupted => Code::Interrupted,
        Reason::NoUsername => Code::NoUsername,
        Reason::Expired => Code::Expired,
        Reason::InDoubt => Code::InDoubt,
        Reason::CopyRefused | Reason::TooLarge => Code::TooLarge,
        Reason::NoEndpoint => Code::NoEndpoint,
        Reason::NotVerified => Code::NotVerified,
        Reason::UnsafeUrl => Code::UnsafeAddress,
        Reason::Cancelled => Code::Cancelled,
        Reason::Erased => Code::Erased,
        Reason::Malformed => Code::Malformed,
        _ => return None,
    })
}

fn what_was_seen(code: Code, attempt: &AttemptDetail) -> Option<String> {
    let clock = |skew: i64| {
        let side = if skew < 0 { "behind" } else { "ahead of" };
        format!("The server's clock is {} s {side} ours.", skew.unsigned_abs())
    };
    let is_off = |skew: &i64| skew.unsigned_abs() > TOLERATED_SKEW_S;
    let is_plain_http = attempt.url.as_deref().is_some_and(|url| url.starts_with("http:"));
    Some(match code {
        Code::ClockSkew => attempt.clock_skew_s.filter(is_off).map(clock)?,
        Code::WrongSecret if attempt.clock_skew_s.is_none() => {
            format!("The server's clock must also be right to within {TOLERATED_SKEW_S} s.")
        }
        Code::WrongSecret => attempt.clock_skew_s.filter(is_off).map(clock)?,
        Code::ClosedEarly if is_plain_http => "If that port speaks TLS, use https://.".into(),
        Code::ClosedEarly if attempt.url.as_deref()?.starts_with("https:") => {
            "IIS does this when it asks for a client certificate by renegotiation.".into()
        }
        Code::RedirectToHttps | Code::RedirectSlash | Code::RedirectHost | Code::Redirect => {
            format!("The final URL: {}", attempt.location.as_deref()?)
        }
        Code::RedirectToLogin | Code::RedirectTemporary => {
            format!("It points to {}", attempt.location.as_deref()?)
        }
        Code::RequestFailed | Code::TlsFailed => {
            // Our proxy is no business of an owner's. The attempt's own error names it.
            let is_ours = |words: &&str| words.contains("proxy") || words.contains("tunnel");
            format!("We saw: {}.", attempt.error.as_deref().filter(|words| !is_ours(words))?)
        }
        Code::Firewall | Code::BotChallenge => {
            let usual = (attempt.status_code == Some(406)).then_some("ModSecurity");
            let body = attempt.response.as_deref().unwrap_or_default().to_ascii_lowercase();
            format!("It looks like {}.", firewall_in(&body).or(usual)?)
        }
        Code::InDoubt => match (attempt.cause, attempt.status_code) {
            (Some(FailureCause::Local), _) => {
                "The sender was interrupted, and there is nothing to fix on the server."
            }
            (Some(FailureCause::NotHttp), _) => Code::NotHttp.remedy(),
            (Some(FailureCause::Timeout), _) => "Make the script answer before it does slow work.",
            (_, Some(504 | 524)) => "Your web server or CDN gave up waiting for the script.",
            (_, Some(520)) => "Your server closed its connection to the CDN.",
            (_, Some(_)) => "The reply stopped before the expected text.",
            (_, None) => "The server closed the connection. Check its error log.",
        }
        .into(),
        Code::UnexpectedStatus => format!("We saw the status {}.", attempt.status_code?),
        _ => return None,
    })
}

/// What the operator should try: their own part, and then the owner's.
pub fn advise(diagnosis: &Diagnosis, reason: Option<Reason>, endpoint: &str) -> Vec<String> {
    let instead = match (diagnosis.code, reason) {
        (Code::Paused, _) => {
            format!("The endpoint is paused. `hookhop resume {endpoint}` releases its deliveries.")
        }
        (Code::NotConfigured, Some(Reason::EndpointUnusable)) => {
            format!("endpoints.{endpoint} is gone, unverified, lacks a URL or secret, or no longer takes this event. Restore it and reload. If its server has a new endpoint, a replay sends it there. `hookhop cancel` ends it.")
        }
        (Code::NotConfigured, _) => format!("Give endpoints.{endpoint} a usable url and secret, if it still lacks one."),
        (Code::NotVerified, _) => format!("Set endpoints.{endpoint}.verified = true, and reload."),
        (Code::NoEndpoint, _) => "Add an endpoint whose server_id and events match this event, and reload. If it is a vote under another name, set the source's event or event_names.".into(),
        (Code::NoUsername, _) => "The vote names no player, so a replay cannot help. Publish it again with a username and the same heart_id. If the message has the name under another key, map that with the source's fields first.".into(),
        (Code::Malformed, _) if !endpoint.is_empty() => "Its row in the audit log is damaged. Publish the event again, and check the disk.".into(),
        (Code::Malformed, _) => "Fix the producer, or map its names with the source's root, event and fields.".into(),
        (Code::TooLarge, Some(Reason::CopyRefused)) => "The broker does not take so large a message. Raise its max_message_size.".into(),
        (Code::TooLarge, _) => "Raise delivery.max_event_size, reload, and run `hookhop replay --held`.".into(),
        (Code::Cancelled, _) => "It was cancelled, and a replay by filters leaves it out.".into(),
        (Code::OwnFault, _) => OWN_FAULT_ADVICE.into(),
        (Code::UnsafeAddress, _) => "The address is not public. If that is intended, add its network to delivery.allow_networks, or for an endpoint of the API to registry.allow_networks.".into(),
        (code, _) => {
            let also = operators_option(code).map(str::to_owned);
            return [diagnosis.message.clone()].into_iter().chain(also).collect();
        }
    };
    vec![instead]
}

fn operators_option(code: Code) -> Option<&'static str> {
    Some(match code {
        Code::CertificateUntrusted | Code::CertificateCommonNameOnly | Code::CertificateV1 => {
            "Or put that very certificate in the endpoint's ca_file."
        }
        Code::WrongSecret => {
            "A script must also verify the raw body, and not JSON that it parsed and wrote again."
        }
        Code::TlsClientCertificate => "The endpoint's client_cert_file presents one.",
        Code::Timeout => "Or raise the endpoint's timeout.",
        Code::InDoubt => {
            "`hookhop confirm ID` says that it arrived. If a second reward does no harm, set retry_in_doubt = true."
        }
        Code::WebPage | Code::SuccessNotDefined => "The expected reply is the endpoint's `expect`.",
        Code::RedirectTemporary => {
            "If this is a postback, ask whether the player was rewarded. Only if so, set expect_status = [200, 302], or each retry rewards again."
        }
        Code::VotifierStoppedConfirming => {
            "For a plugin that never confirms, set expect_ok = false."
        }
        Code::RateLimited => "The endpoint's rate_limit spaces its requests.",
        _ => return None,
    })
}
