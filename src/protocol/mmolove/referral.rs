//! `mmolove-referral`: a referral's progress, to the ingest endpoint.

use serde_json::Value;

use super::signature;
use crate::delivery::{Reason, Verdict};
use crate::event::Event;
use crate::protocol::key::{Key, Kind, text_if};
use crate::protocol::{
    Content, EventKinds, Protocol, ReceivedRequest, Reply, Request, SignatureError, SigningContext,
};
use crate::text::{NAME_RULE, is_name};

const LABEL: &str = "sha256=";

const KEY_ID: Key = Key::new("key_id", Kind::Text(|text| text_if(is_name(text), NAME_RULE, text)));

pub const PROTOCOL: Protocol = Protocol {
    name: "mmolove-referral",
    carries: EventKinds::Referrals,
    gaps: &[1, 4, 16, 64, 4 * 60, 20 * 60, 2 * 3600, 6 * 3600],
    honors_retry_after: true,
    keys: &[&KEY_ID],
    headers: &[signature::SIGNATURE],
    build,
    judge,
    verify,
    ..Protocol::USUAL
};

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let body = event.data(signer.now).into_owned();
    let mut header = signature::sign(signer, LABEL, &body);
    header.extend(signer.values.text(&KEY_ID).into_iter().flat_map(|key_id| [",kid=", key_id]));
    Request::new(vec![(signature::SIGNATURE, header)], Content::Json(body))
}

/// Only the ingest endpoint's own documented words end a delivery. A proxy or a wrong URL in
/// front of it can answer with any status, and that can be mended.
fn judge(reply: &Reply, _: &SigningContext<'_>) -> Verdict {
    let text = if reply.complete { reply.body.trim_start_matches('\u{feff}') } else { "" };
    let body: Value = serde_json::from_str(text).unwrap_or_default();
    let error = body["error"].as_str().unwrap_or_default();
    match reply.status {
        200..300 if body["ok"] == true => Verdict::Delivered(accepted_as(&body)),
        400 if is_bad_request(error) => Verdict::Rejected,
        404 if error == "unknown referral token for this server" => Verdict::Rejected,
        422 if body["from"].as_str().is_some_and(|from| from != "clicked") => Verdict::Rejected,
        _ => Verdict::Retry,
    }
}

fn accepted_as(body: &Value) -> Option<Reason> {
    match body["state"].as_str() {
        _ if body["test"] == true => Some(Reason::Test),
        _ if body["duplicate"] == true => Some(Reason::Duplicate),
        _ if body["ignored"] == "first_touch_conflict" => Some(Reason::FirstTouchConflict),
        Some("registered") => Some(Reason::Registered),
        Some("qualified") => Some(Reason::Qualified),
        _ => None,
    }
}

fn is_bad_request(error: &str) -> bool {
    error.ends_with(" is required")
        || matches!(
            error,
            "body is not valid JSON"
                | "event must be one of registered|qualified|reversed"
                | "referee_identity is required for a registered event"
                | "missing or malformed X-MMOLove-Signature header"
        )
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    let header = (request.header)(signature::SIGNATURE)?;
    (request.header)(signature::EVENT)
        .is_none()
        .then(|| signature::verify(request, header, LABEL, secret))
}
