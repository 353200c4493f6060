//! `mmolove-reward`: a vote, to the game server that must reward it.

use super::signature;
use crate::event::Event;
use crate::protocol::{
    Content, EventKinds, Protocol, ReceivedRequest, Request, SignatureError, SigningContext,
    expect, template, vote,
};

pub const PROTOCOL: Protocol = Protocol {
    name: "mmolove-reward",
    carries: EventKinds::Votes,
    keys: &[&vote::PLAYER, &vote::SEND_EXTRA, &expect::EXPECT, &expect::EXPECT_EXACT],
    mistakes: |values| {
        let mut found = template::placeholder_in_url(values);
        found.extend(template::not_filled(values, &expect::EXPECT));
        found
    },
    headers: &[signature::EVENT, signature::SIGNATURE],
    build,
    judge: expect::judge,
    diagnose: expect::diagnose,
    verify,
    ..Protocol::USUAL
};

pub fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let body = vote::data(event, signer.values, signer.now).into_owned();
    let headers = vec![
        (signature::EVENT, event.name.clone()),
        (signature::SIGNATURE, signature::sign(signer, "", &body)),
    ];
    let body_wait = expect::body_wait(signer.values);
    Request { body_wait, ..Request::new(headers, Content::Json(body)) }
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
