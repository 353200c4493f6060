use std::time::Duration;

use super::*;
use crate::delivery::{Reason, Verdict};
use crate::event::tests::{VOTE, event};
use crate::time::UnixMillis;
use crate::time::format_span;

const NOW: UnixMillis = UnixMillis(1_780_300_000_000);
const QUALIFIED: &str =
    r#"{"event":"qualified","token":"tok-1","server_id":"srv-1","server_event_id":"qual-1"}"#;
const WHSEC: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";
const SIGNER: SigningContext<'_> = SigningContext {
    now: NOW,
    delivery_id: "d1",
    endpoint: "e",
    secret: Some("correct-horse"),
    ..SigningContext::UNSIGNED
};

fn build(protocol: &str, text: &str, signer: &SigningContext<'_>) -> Request {
    (named(protocol).unwrap().build)(&event(text), signer)
}

/// With this text for the contract's first key.
fn build_with(protocol: &str, text: &str, value: &str) -> Request {
    let key = named(protocol).unwrap().keys[0];
    let values = key::Values(vec![(key, key::Value::Text(value.into()))]);
    build(protocol, text, &SigningContext { values: &values, ..SIGNER })
}

fn pairs(pairs: &[(&'static str, &str)]) -> Vec<(&'static str, String)> {
    pairs.iter().map(|(name, value)| (*name, value.to_string())).collect()
}

#[test]
fn reward_vector() {
    let request = build("mmolove-reward", VOTE, &SIGNER);
    let body = r#"{"event":"heart.counted","server_id":"srv-1","username":"Zoë","heart_id":"h-1","period":"2026-06","timestamp":1780300000,"streak_day":7}"#;
    let signature =
        "t=1780300000,v1=c014ba1eb6185882ddf0453e75cb545927e3c8dafedc57fd278573bd75bb02e0";
    assert_eq!(request.content, Content::Json(body.into()));
    assert_eq!(
        request.headers,
        pairs(&[("X-MMOLove-Event", "heart.counted"), ("X-MMOLove-Signature", signature)])
    );
}

#[test]
fn reward_get_vector() {
    let sig = "b50b15322dbdc342265320b3db2bddc36d0631401f5e0a5ddb40e437608ae190";
    let query = pairs(&[("username", "Zoë"), ("ts", "1780300000"), ("sig", sig)]);
    assert_eq!(
        build("mmolove-reward-get", VOTE, &SIGNER).content,
        Content::Query(
            query.into_iter().map(|(name, value): (&str, String)| (name.into(), value)).collect()
        )
    );
}

#[test]
fn a_test_vote_is_a_post_with_the_contracts_player() {
    let body = r#"{"event":"heart.test","server_id":"srv-1","username":"test-user","heart_id":"00000000-0000-0000-0000-000000000000","period":"2026-06","timestamp":1780300000}"#;
    let request = build("mmolove-reward-get", &VOTE.replace("counted", "test"), &SIGNER);
    assert_eq!(request.content, Content::Json(body.into()));
}

#[test]
fn referral_vector() {
    let signature =
        "t=1780300000,v1=sha256=f8513729e28b3b3adef3c5b787495c115eb0fa52fb1569f304eff5e7bcb2a19f";
    let request = build("mmolove-referral", QUALIFIED, &SIGNER);
    assert_eq!(request.content, Content::Json(QUALIFIED.into()));
    assert_eq!(request.headers, pairs(&[("X-MMOLove-Signature", signature)]));
    let keyed = build_with("mmolove-referral", QUALIFIED, "k2");
    assert_eq!(keyed.headers[0].1, format!("{signature},kid=k2"));
}

#[test]
fn bluvo_vector() {
    let signature = bluvo::signature(b"correct-horse", "1780300000000", br#"{"a":1}"#);
    assert_eq!(signature, "KBRShoqKipByvzZEiJP1jHZ2bzEatcoQTAvjOrNd0AM=");
}

#[test]
fn standard_webhooks_vector() {
    let signature = standard_webhooks::signature(
        WHSEC,
        "msg_p5jXN8AQM9LWM0D4loKWxJek",
        "1614265330",
        br#"{"test": 2432232314}"#,
    );
    assert_eq!(signature.unwrap(), "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE=");
}

#[test]
fn bodies_of_the_general_contracts() {
    let text = r#"{"content_type":"mc_dm_version","event":"publish","content_id":9,"eventId":"e1","timestamp":1767225600,"data":{"b": 1.10}}"#;
    let bodies = [
        (
            "bluvo",
            r#"{"event":"mc_dm_version.publish","eventId":"e1","timestamp":"2026-01-01T00:00:00.000Z","data":{"b": 1.10}}"#,
        ),
        (
            "xenforo",
            r#"{"content_type":"mc_dm_version","event":"publish","content_id":9,"data":{"b": 1.10}}"#,
        ),
        (
            "standard-webhooks",
            r#"{"type":"mc_dm_version.publish","timestamp":"2026-01-01T00:00:00.000Z","data":{"b": 1.10}}"#,
        ),
    ];
    for (protocol, body) in bodies {
        assert_eq!(build(protocol, text, &SIGNER).content, Content::Json(body.into()));
    }
    let headers = [
        ("XF-Content-Type", "mc_dm_version"),
        ("XF-Webhook-Event", "publish"),
        ("XF-Webhook-Id", "3"),
        ("XF-Webhook-Secret", "correct-horse"),
    ];
    assert_eq!(build_with("xenforo", text, "3").headers, pairs(&headers));
}

#[test]
fn schedules() {
    let spelt = |name| {
        let gaps = named(name).unwrap().gaps.iter();
        gaps.map(|gap| format_span(Duration::from_secs(*gap))).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(spelt("mmolove-reward"), "1m 5m 30m 2h 6h");
    assert_eq!(spelt("mmolove-reward-get"), "1m 5m 30m 2h 6h");
    assert_eq!(spelt("mmolove-referral"), "1s 4s 16s 64s 4m 20m 2h 6h");
    assert_eq!(spelt("bluvo"), "1s 2s 4s 8s 16s 32s 64s 128s 4m 4m");
    assert_eq!(spelt("xenforo"), "5m 10m 20m");
    assert_eq!(spelt("standard-webhooks"), "5s 5m 30m 2h 5h 10h 14h 20h 24h");
}

#[test]
fn each_protocol_lists_the_headers_that_it_sets() {
    for protocol in ALL {
        let request = (protocol.build)(&protocol.test_event(None, "id".into(), NOW), &SIGNER);
        let set: Vec<_> = request.headers.iter().map(|(name, _)| *name).collect();
        assert_eq!(set, protocol.headers, "{}", protocol.name);
    }
}

#[test]
fn every_documented_referral_reply() {
    use Verdict::{Delivered, Rejected, Retry};
    let error = |text: &str| format!(r#"{{"error":"{text}"}}"#);
    let from = |state: &str| {
        format!(r#"{{"error":"invalid state transition","from":"{state}","event":"qualified"}}"#)
    };
    let rows = [
        (
            200,
            r#"{"ok":true,"referral_id":"r","state":"registered"}"#.into(),
            Delivered(Some(Reason::Registered)),
        ),
        (
            200,
            r#"{"ok":true,"referral_id":"r","state":"qualified"}"#.into(),
            Delivered(Some(Reason::Qualified)),
        ),
        (200, r#"{"ok":true,"duplicate":true}"#.into(), Delivered(Some(Reason::Duplicate))),
        (
            200,
            r#"{"ok":true,"ignored":"first_touch_conflict"}"#.into(),
            Delivered(Some(Reason::FirstTouchConflict)),
        ),
        (200, r#"{"ok":true,"test":true}"#.into(), Delivered(Some(Reason::Test))),
        (200, r#"{"ok":true,"state":"reversed"}"#.into(), Delivered(None)),
        (200, "\u{feff}{\"ok\":true}".into(), Delivered(None)),
        (200, "<html>Sign in</html>".into(), Retry),
        (200, r#"{"ok":false}"#.into(), Retry),
        (400, error("body is not valid JSON"), Rejected),
        (400, error("event must be one of registered|qualified|reversed"), Rejected),
        (400, error("token is required"), Rejected),
        (400, error("referee_identity is required for a registered event"), Rejected),
        (400, error("missing or malformed X-MMOLove-Signature header"), Rejected),
        (400, error("could not read body"), Retry),
        (400, "Bad Request".into(), Retry),
        (401, error("signature rejected: bad_signature"), Retry),
        (401, error("signature rejected: stale"), Retry),
        (404, error("unknown server"), Retry),
        (404, error("referrals not enabled for this server"), Retry),
        (404, "Not Found".into(), Retry),
        (404, error("unknown referral token for this server"), Rejected),
        (422, from("clicked"), Retry),
        (422, from("reversed"), Rejected),
        (500, error("internal error"), Retry),
        (503, "[]".into(), Retry),
    ];
    for (status, body, verdict) in rows {
        let reply = Reply { status, body: body.clone(), complete: true, ..Reply::default() };
        assert_eq!(
            (mmolove::referral::PROTOCOL.judge)(&reply, &SIGNER),
            verdict,
            "{status} {body}"
        );
    }
}

#[test]
fn retry_after_in_every_form() {
    let asked = |status, value: &str| {
        let reply = Reply { status, retry_after: Some(value.into()), ..Reply::default() };
        reply.asked_delay(NOW).map(|delay| delay.as_secs())
    };
    assert_eq!(asked(429, " 3 "), Some(3));
    assert_eq!(asked(503, "Mon, 01 Jun 2026 07:47:40 GMT"), Some(60));
    assert_eq!(asked(503, "Mon, 01 Jun 2020 07:47:40 GMT"), Some(0));
    assert_eq!(asked(429, "99999999999999999999999"), Some(6 * 3600));
    for ignored in ["-5", "soon", "", "NaN", "inf"] {
        assert_eq!(asked(429, ignored), None, "{ignored}");
    }
    assert_eq!(asked(500, "3"), None);
}
