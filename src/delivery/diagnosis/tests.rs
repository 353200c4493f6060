use strum::VariantArray;

use super::*;
use crate::delivery::{AttemptDetail, FailureCause, Reason, Status};

fn reply(status: u16, body: &str) -> AttemptDetail {
    let response = Some(body.to_owned());
    AttemptDetail { status_code: Some(status), response, ..AttemptDetail::default() }
}

fn code_of(detail: &AttemptDetail) -> String {
    let url = "http://play.example/hook".parse().unwrap();
    classify(&Evidence { url: Some(&url), ..Evidence::of(detail) }).to_string()
}

#[test]
fn each_reply_has_its_code() {
    let page = |words: &str| format!("<!DOCTYPE html><html><title>{words}</title></html>");
    for (status, body, code) in [
        (200, "Welcome to nginx", "not_ingest_endpoint"),
        (304, "", "unexpected_status"),
        (400, "The plain HTTP request was sent to HTTPS port", "port_is_tls"),
        (400, "Client sent an HTTP request to an HTTPS server.", "port_is_tls"),
        (400, "No required SSL certificate was sent", "tls_client_certificate"),
        (400, r#"{"error":"token is required"}"#, "bad_request"),
        (400, "Invalid signature", "wrong_secret"),
        (401, "", "wrong_secret"),
        (401, r#"{"error":"signature rejected: bad_signature"}"#, "wrong_secret"),
        (401, r#"{"error":"signature rejected: stale"}"#, "clock_skew"),
        (401, "Message timestamp too old", "clock_skew"),
        (401, "bad or stale signature", "wrong_secret"),
        (403, "", "wrong_secret"),
        (403, &page("403 Forbidden"), "forbidden"),
        (403, &page("Just a moment..."), "bot_challenge"),
        (403, "error code: 1010", "firewall"),
        (403, &page("Sucuri WebSite Firewall - Access Denied"), "firewall"),
        (403, &page("CSRF verification failed"), "csrf_check"),
        (404, "The endpoint is offline. ERR_NGROK_3200", "tunnel_down"),
        (404, &page("Not Found"), "not_found"),
        (404, r#"{"error":"unknown server"}"#, "unknown_server"),
        (404, r#"{"error":"referrals not enabled for this server"}"#, "referrals_not_enabled"),
        (404, r#"{"error":"unknown referral token for this server"}"#, "unknown_referral_token"),
        (405, "", "method_not_allowed"),
        (406, "", "firewall"),
        (410, "", "gone"),
        (413, "", "request_too_large"),
        (418, "", "unexpected_status"),
        (419, &page("Page Expired"), "csrf_check"),
        (422, r#"{"error":"invalid state transition","from":"clicked"}"#, "referral_too_early"),
        (422, r#"{"error":"invalid state transition","from":"reversed"}"#, "referral_out_of_order"),
        (429, "", "rate_limited"),
        (500, "Fatal error", "server_error"),
        (502, "", "gateway_error"),
        (503, &page("Checking your browser"), "bot_challenge"),
        (522, "", "gateway_error"),
        (526, "", "origin_certificate"),
        (530, "error code: 1033", "tunnel_down"),
    ] {
        assert_eq!(code_of(&reply(status, body)), code, "{status} {body}");
    }
}

#[test]
fn each_redirect_has_its_code() {
    for (status, location, code) in [
        (302, "/login?next=/hook", "redirect_to_login"),
        (302, "https://team.cloudflareaccess.com/cdn-cgi/access/login/x", "redirect_to_login"),
        (307, "/once/8f3a?next=login", "redirect_temporary"),
        (302, "/hook?challenge=1", "redirect_temporary"),
        (301, "/hook/", "redirect_slash"),
        (301, "https://play.example/hook", "redirect_to_https"),
        (302, "https://play.example/hook", "redirect_to_https"),
        (308, "http://www.play.example/hook", "redirect_host"),
        (301, "/v2/hook", "redirect"),
    ] {
        let detail = AttemptDetail { location: Some(location.into()), ..reply(status, "") };
        assert_eq!(code_of(&detail), code, "{status} {location}");
    }
}

#[test]
fn each_failure_without_a_reply_has_its_code() {
    for (cause, code) in [
        (FailureCause::UnsafeAddress, "unsafe_address"),
        (FailureCause::Dns, "dns_not_found"),
        (FailureCause::DnsTimeout, "dns_timeout"),
        (FailureCause::Refused, "connection_refused"),
        (FailureCause::Unreachable, "unreachable"),
        (FailureCause::Timeout, "timeout"),
        (FailureCause::Closed, "closed_early"),
        (FailureCause::NotHttp, "not_http"),
        (FailureCause::CertificateExpired, "certificate_expired"),
        (FailureCause::Local, "own_fault"),
        (FailureCause::Other, "request_failed"),
    ] {
        assert_eq!(
            code_of(&AttemptDetail { cause: Some(cause), ..AttemptDetail::default() }),
            code
        );
    }
}

#[test]
fn a_refused_signature_blames_the_clock_only_when_it_is_off() {
    let message = |skew| {
        let last = AttemptDetail { clock_skew_s: Some(skew), ..reply(401, "") };
        diagnose(Status::Failed, Some(Reason::HttpStatus), Some(&last)).unwrap().message
    };
    assert!(message(2).starts_with("Check the secret"));
    assert!(
        message(-3600).starts_with("Set the clock") && message(-3600).contains("3600 s behind")
    );
}

#[test]
fn what_is_not_recognised_is_quoted_and_not_explained() {
    let last = AttemptDetail { cause: Some(FailureCause::Other), ..AttemptDetail::error("odd") };
    let diagnosis = diagnose(Status::Failed, Some(Reason::RequestFailed), Some(&last)).unwrap();
    assert!(diagnosis.message.ends_with("We saw: odd.") && !diagnosis.message.contains("route"));
    assert_eq!(diagnose(Status::Delivered, None, Some(&reply(200, "ok"))), None);
}

#[test]
fn the_owners_page_lists_each_code_with_its_remedy() {
    let page = include_str!("../../../docs/server-owners.md");
    for code in Code::VARIANTS {
        let row = format!("| `{code}` | {} |", code.remedy());
        assert!(page.contains(&row), "docs/server-owners.md lacks:\n{row}");
        assert_eq!(serde_json::json!(code), code.to_string());
    }
}
