//! `xenforo`: any event, with the secret in a header and the same bytes on every attempt.

use sha2::{Digest, Sha256};

use super::key::{self, Key, line};
use super::{
    Content, Protocol, ReceivedRequest, Request, SecretUse, SignatureError, SigningContext,
    signing, vote,
};
use crate::event::json::ObjectWriter;
use crate::event::{Event, Kind};

const CONTENT_TYPE: &str = "XF-Content-Type";
const EVENT: &str = "XF-Webhook-Event";
const SUBSCRIPTION: &str = "XF-Webhook-Id";
const SECRET: &str = "XF-Webhook-Secret";

const WEBHOOK_ID: Key =
    Key::new("webhook_id", key::Kind::Text(|text| line("a number or a name", text)));

pub const PROTOCOL: Protocol = Protocol {
    name: "xenforo",
    gaps: &[5 * 60, 10 * 60, 20 * 60],
    secret: SecretUse::PlainHeader,
    keys: &[&WEBHOOK_ID, &vote::SEND_EXTRA],
    headers: &[CONTENT_TYPE, EVENT, SUBSCRIPTION, SECRET],
    build,
    verify,
    ..Protocol::USUAL
};

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let other = if let Kind::Other(other) = &event.kind { Some(other) } else { None };
    let stated = other.and_then(|other| other.content_type.as_deref());
    let split = stated.and_then(|kind| Some((kind, event.name.get(kind.len() + 1..)?)));
    let (content_type, name) =
        split.or_else(|| event.name.rsplit_once('.')).unwrap_or(("event", &event.name));
    let body = ObjectWriter::new()
        .text("content_type", content_type)
        .text("event", name)
        .raw("content_id", other.and_then(|other| other.content_id.as_deref()).unwrap_or("0"))
        .raw("data", vote::data(event, signer.values, event.at))
        .finish();
    let subscription = signer.values.text(&WEBHOOK_ID);
    let subscription = subscription.map_or_else(|| number_for(signer.endpoint), str::to_owned);
    let mut headers = vec![
        (CONTENT_TYPE, content_type.to_owned()),
        (EVENT, name.to_owned()),
        (SUBSCRIPTION, subscription),
    ];
    headers.extend(signer.secret.map(|secret| (SECRET, secret.to_owned())));
    Request::new(headers, Content::Json(body))
}

/// XenForo numbers its subscriptions, so a receiver may parse this as an integer.
fn number_for(endpoint: &str) -> String {
    let hash = Sha256::digest(endpoint);
    (u32::from_be_bytes([0, hash[0], hash[1], hash[2]]) + 1).to_string()
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    (request.header)(EVENT)?;
    Some(signing::same(secret, (request.header)(SECRET).unwrap_or_default()))
}
