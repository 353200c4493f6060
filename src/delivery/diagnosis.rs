//! What an operator should try, given how a delivery stands.

use super::{AttemptDetail, FailureCause, Reason, Status};

/// Receivers refuse a signature whose time is further off than this.
const TOLERATED_SKEW_S: u64 = 300;

pub const OWN_FAULT_ADVICE: &str = "The fault is on hookhop's side, so no attempt is used. Check this machine's network, resolver and limits, and delivery.proxy if it is set.";

/// `last` is the delivery's latest line in the attempt log.
pub fn advise(
    status: Status,
    reason: Option<Reason>,
    endpoint: &str,
    last: Option<&AttemptDetail>,
) -> Vec<String> {
    if status == Status::Delivered {
        return Vec::new();
    }
    let mut advice: Vec<_> =
        reason.and_then(|reason| for_reason(reason, endpoint)).into_iter().collect();
    if let Some(last) = last {
        advice.extend(last.cause.map(for_cause).map(str::to_owned));
        advice.extend(last.status_code.map(|code| for_reply(code, last)).unwrap_or_default());
    }
    advice
}

fn for_reason(reason: Reason, endpoint: &str) -> Option<String> {
    Some(match reason {
        Reason::Paused => format!("The endpoint is paused. `hookhop resume {endpoint}` releases its deliveries."),
        Reason::EndpointBusy => "The endpoint is slow, rate-limited or silent. This goes out when its turn comes.".into(),
        Reason::EndpointUnusable | Reason::Expired => {
            format!("endpoints.{endpoint} is gone, unverified, or lacks a URL or secret. Restore it and reload.")
        }
        Reason::AwaitingEarlierEvent => "An earlier step of this referral is unfinished. This one follows it.".into(),
        Reason::Rejected => "The receiver refused this body for good; its reply says why. Publish a corrected event.".into(),
        Reason::CopyRefused => "The broker does not take so large a message. Raise its max_message_size.".into(),
        Reason::NoUsername => "The vote names no player. Publish it again with a username and the same heart_id.".into(),
        Reason::NoEndpoint => "Add an endpoint whose server_id and events match this event, and reload.".into(),
        Reason::NotConfigured => format!("Give endpoints.{endpoint} a usable url and secret, and reload."),
        Reason::NotVerified => format!("Set endpoints.{endpoint}.verified = true, and reload."),
        Reason::Malformed => "Mend the producer, or map its names with the source's default_event and fields.".into(),
        Reason::TooLarge => "Raise delivery.max_event_size, reload, and run `hookhop replay --held`.".into(),
        _ => return None,
    })
}

fn for_cause(cause: FailureCause) -> &'static str {
    match cause {
        FailureCause::UnsafeAddress => {
            "The address is not public. If that is intended, add its network to delivery.allow_networks."
        }
        FailureCause::Dns | FailureCause::DnsTimeout => {
            "The host name does not resolve. Check the URL's spelling and the owner's DNS records."
        }
        FailureCause::Refused => {
            "Nothing listens on that port. Check the URL's port, and that the owner's server is running."
        }
        FailureCause::Unreachable => {
            "There is no route to the host. Check its address, and any firewall or proxy on the way."
        }
        FailureCause::Timeout => {
            "The server did not answer in time. Check its firewall, or raise the endpoint's timeout."
        }
        FailureCause::Closed => {
            "The server closed the connection without answering. Check its error log."
        }
        FailureCause::NotHttp => {
            "The reply is not valid HTTP. Check the URL's port, and whether it should be https."
        }
        FailureCause::CertificateExpired => {
            "The certificate has expired or is not valid yet. The owner must renew it."
        }
        FailureCause::CertificateUntrusted => {
            "The certificate is self-signed or from an unknown issuer. Have the owner serve a full public chain, or name it in the endpoint's ca_file."
        }
        FailureCause::CertificateWrongName => {
            "The certificate is for another name. Use a host name that it covers."
        }
        FailureCause::Tls => {
            "The TLS handshake failed. Check that the port speaks TLS 1.2 or later, and whether it wants a client certificate."
        }
        FailureCause::Local => OWN_FAULT_ADVICE,
    }
}

fn for_reply(code: u16, reply: &AttemptDetail) -> Vec<String> {
    let one = |words: &str| vec![words.to_owned()];
    match (code, &reply.location) {
        (200..300, _) => one(
            "The reply was not the contract's {\"ok\":true}. Check that the URL is the ingest endpoint and not a proxy's page.",
        ),
        (300..=399, Some(location)) => {
            vec![format!("Redirects are not followed. Set url to the final URL: {location}")]
        }
        (300..=399, None) => one("Redirects are not followed. Set url to the final URL."),
        (401 | 403, _) => for_refused_signature(reply.clock_skew_s),
        (404 | 405, _) => {
            one("Check the URL's path, the protocol, and that the receiver knows this server_id.")
        }
        (410, _) => {
            one("The receiver says that the URL is gone for good. Ask its owner for the new one.")
        }
        (429, _) => one("The receiver is limiting requests. Set the endpoint's rate_limit."),
        (500.., _) => {
            one("The receiver failed on its own side. Its owner's error log should say why.")
        }
        _ => Vec::new(),
    }
}

fn for_refused_signature(skew: Option<i64>) -> Vec<String> {
    let mut advice = vec![
        "Check the secret: the config and the receiver must hold the same one.".to_owned(),
        "Check that the receiver verifies the raw body, not JSON that it parsed and serialised again.".to_owned(),
    ];
    let clock = |skew: i64| {
        let side = if skew < 0 { "behind" } else { "ahead of" };
        format!("receiver's clock is {} s {side} ours", skew.unsigned_abs())
    };
    match skew {
        Some(skew) if skew.unsigned_abs() > TOLERATED_SKEW_S => {
            advice.insert(
                0,
                format!(
                    "Set the clock: the {}, and {TOLERATED_SKEW_S} s is the limit.",
                    clock(skew)
                ),
            );
        }
        Some(0) => advice.push("It is not the clock: the receiver's agrees with ours.".into()),
        Some(skew) => advice.push(format!("The {}, which is within the limit.", clock(skew))),
        None => advice.push(format!("Check that both clocks are within {TOLERATED_SKEW_S} s.")),
    }
    advice
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refused_signature_blames_the_clock_first_only_when_it_is_off() {
        let first = |skew| {
            let reply = AttemptDetail {
                status_code: Some(401),
                clock_skew_s: Some(skew),
                ..AttemptDetail::default()
            };
            advise(Status::Failed, Some(Reason::HttpStatus), "e", Some(&reply)).remove(0)
        };
        assert!(first(2).starts_with("Check the secret"));
        assert!(first(-3600).contains("3600 s behind ours"));
    }
}
