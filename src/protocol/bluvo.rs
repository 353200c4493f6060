//! `bluvo`: any event, signed over a millisecond timestamp and the body.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::{
    Content, Protocol, ReceivedRequest, Request, SignatureError, SigningContext, signing, vote,
};
use crate::event::Event;
use crate::event::json::ObjectWriter;

const TIMESTAMP: &str = "X-Webhook-Timestamp";
const SIGNATURE: &str = "X-Webhook-Signature";

pub const PROTOCOL: Protocol = Protocol {
    name: "bluvo",
    gaps: &[1, 2, 4, 8, 16, 32, 64, 128, 240, 240],
    timeout: Duration::from_secs(30),
    keys: &[&vote::SEND_EXTRA],
    headers: &[TIMESTAMP, SIGNATURE],
    build,
    verify,
    ..Protocol::USUAL
};

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let body = ObjectWriter::new()
        .text("event", &event.name)
        .text("eventId", &event.id)
        .text("timestamp", &event.at.to_string())
        .raw("data", vote::data(event, signer.values, event.at))
        .finish();
    let time = signer.now.0.to_string();
    let signature = signature(signer.key(), &time, body.as_bytes());
    Request::new(vec![(TIMESTAMP, time), (SIGNATURE, signature)], Content::Json(body))
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    let (time, given) = (request.header)(TIMESTAMP).zip((request.header)(SIGNATURE))?;
    let signed = signing::same(&signature(secret.as_bytes(), time, request.body), given);
    Some(signed.and_then(|()| signing::fresh(time, 1000, request.now)))
}

pub fn signature(key: &[u8], time: &str, body: &[u8]) -> String {
    BASE64_STANDARD.encode(signing::mac(key, &[time.as_bytes(), b"\n", body]))
}
