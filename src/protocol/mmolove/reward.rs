//! `mmolove-reward`: a vote, to the game server that must reward it.

use super::signature;
use crate::event::Event;
use crate::protocol::{
    Content, EventKinds, Protocol, ReceivedRequest, Request, SignatureError, SigningContext, vote,
};

pub const PROTOCOL: Protocol = Protocol {
    name: "mmolove-reward",
    carries: EventKinds::Votes,
    keys: &[&vote::PLAYER, &vote::SEND_EXTRA],
    headers: &[signature::EVENT, signature::SIGNATURE],
    build,
    verify,
    ..Protocol::USUAL
};

pub fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let body = vote::data(event, signer.values, signer.now).into_owned();
    let headers = vec![
        (signature::EVENT, event.name.clone()),
        (signature::SIGNATURE, signature::sign(signer, "", &body)),
    ];
    Request::new(headers, Content::Json(body))
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    (request.header)(signature::EVENT)?;
    Some(signature::verify(
        request,
        (request.header)(signature::SIGNATURE).unwrap_or_default(),
        "",
        secret,
    ))
}
