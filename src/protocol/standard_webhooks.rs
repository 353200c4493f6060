//! `standard-webhooks` 1.0.0: any event, signed over an id, a timestamp and the body.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::contract::any_2xx;
use super::key::{Key, Kind};
use super::{
    Content, Protocol, ReceivedRequest, Reply, Request, SecretUse, SignatureError, SigningContext,
    signing, vote,
};
use crate::delivery::Verdict;
use crate::event::Event;
use crate::event::json::ObjectWriter;

const ID: &str = "webhook-id";
const TIMESTAMP: &str = "webhook-timestamp";
const SIGNATURE: &str = "webhook-signature";
const HOUR: u64 = 3600;

const PREVIOUS_SECRET: Key = Key::new("previous_secret", Kind::Secret);
const PREVIOUS_SECRET_UNTIL: Key = Key::new("previous_secret_until", Kind::Time);

pub const PROTOCOL: Protocol = Protocol {
    name: "standard-webhooks",
    gaps: &[5, 5 * 60, 30 * 60, 2 * HOUR, 5 * HOUR, 10 * HOUR, 14 * HOUR, 20 * HOUR, 24 * HOUR],
    timeout: Duration::from_secs(15),
    honors_retry_after: true,
    secret: SecretUse::Base64,
    keys: &[&PREVIOUS_SECRET, &PREVIOUS_SECRET_UNTIL, &vote::SEND_EXTRA],
    headers: &[ID, TIMESTAMP, SIGNATURE],
    build,
    judge,
    verify,
    ..Protocol::USUAL
};

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let body = ObjectWriter::new()
        .text("type", &event.name)
        .text("timestamp", &event.at.to_string())
        .raw("data", vote::data(event, signer.values, event.at))
        .finish();
    // An event's own id may have dots, and two events of different names may share one.
    let id = format!("msg_{}", signer.delivery_id);
    let time = signer.now.seconds().to_string();
    let is_in_grace = signer.values.time(&PREVIOUS_SECRET_UNTIL).is_none_or(|end| signer.now < end);
    let previous = signer.values.secret(&PREVIOUS_SECRET).filter(|_| is_in_grace);
    let secrets = signer.secret.into_iter().chain(previous);
    let signatures: Vec<_> =
        secrets.filter_map(|secret| signature(secret, &id, &time, body.as_bytes())).collect();
    let headers = vec![(ID, id), (TIMESTAMP, time), (SIGNATURE, signatures.join(" "))];
    Request::new(headers, Content::Json(body))
}

fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    if reply.status == 410 { Verdict::Gone } else { any_2xx(reply, signer) }
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    let header = request.header;
    let id = header(ID)?;
    let time = header(TIMESTAMP)?;
    let given = header(SIGNATURE)?;
    let expected = signature(secret, id, time, request.body);
    let signed = expected
        .is_some_and(|expected| given.split(' ').any(|one| signing::same(&expected, one).is_ok()));
    Some(if signed {
        signing::fresh(time, 1, request.now)
    } else {
        Err(SignatureError::BadSignature)
    })
}

pub fn signature(secret: &str, id: &str, time: &str, body: &[u8]) -> Option<String> {
    let mac = signing::mac(
        &signing::whsec_key(secret)?,
        &[id.as_bytes(), b".", time.as_bytes(), b".", body],
    );
    Some(format!("v1,{}", BASE64_STANDARD.encode(mac)))
}
