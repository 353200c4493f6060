//! `mmolove-reward`: a vote, to the game server that must reward it.

use std::time::Duration;

use super::contract::any_2xx;
use super::{
    Content, EventKinds, Protocol, ReceivedRequest, Request, SecretUse, SignatureError,
    SigningContext, mmolove,
};
use crate::event::Event;

pub const PROTOCOL: Protocol = Protocol {
    name: "mmolove-reward",
    carries: EventKinds::Votes,
    gaps: &[60, 5 * 60, 30 * 60, 2 * 3600, 6 * 3600],
    timeout: Duration::from_secs(10),
    honors_retry_after: false,
    secret: SecretUse::Text,
    options: &[],
    headers: &[mmolove::EVENT, mmolove::SIGNATURE],
    build,
    judge: any_2xx,
    diagnose: super::contract::no_own_diagnosis,
    wire: super::Wire::Http,
    verify,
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
