//! `mmolove-reward`: a vote, to the game server that must reward it.

use super::{
    Content, EventKinds, Protocol, ReceivedRequest, Request, SignatureError, SigningContext,
    mmolove,
};
use crate::event::Event;

pub const PROTOCOL: Protocol = Protocol {
    name: "mmolove-reward",
    carries: EventKinds::Votes,
    headers: &[mmolove::EVENT, mmolove::SIGNATURE],
    build,
    verify,
    ..Protocol::USUAL
};

pub fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let body = event.data(signer.now).into_owned();
    let headers = vec![
        (mmolove::EVENT, event.name.clone()),
        (mmolove::SIGNATURE, mmolove::sign(signer, "", &body)),
    ];
    Request { headers, content: Content::Json(body) }
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    (request.header)(mmolove::EVENT)?;
    Some(mmolove::verify(
        request,
        (request.header)(mmolove::SIGNATURE).unwrap_or_default(),
        "",
        secret,
    ))
}
