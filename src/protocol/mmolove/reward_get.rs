//! `mmolove-reward-get`: the older form of a vote, all in the URL's query.

use super::reward;
use crate::event::Event;
use crate::protocol::{
    Content, Protocol, ReceivedRequest, Request, SignatureError, SigningContext, expect, signing,
    vote,
};

pub const PROTOCOL: Protocol = Protocol {
    name: "mmolove-reward-get",
    retries_in_doubt: |_| false,
    build,
    verify,
    ..reward::PROTOCOL
};

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    // The contract's test is a POST in both forms.
    if event.is_test() {
        return reward::build(event, signer);
    }
    let player = vote::player(event, signer.values).unwrap_or_default();
    let time = signer.now.seconds().to_string();
    let sig = signature(signer.key(), &player, &time);
    let own = [("username", &*player), ("ts", &time), ("sig", &sig)];
    let pairs = own.into_iter().chain(vote::extra_to_send(event, signer.values));
    let query = pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect();
    let body_wait = expect::body_wait(signer.values);
    Request { body_wait, ..Request::new(Vec::new(), Content::Query(query)) }
}

fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    let pairs = url::form_urlencoded::parse(request.query.as_bytes());
    let last = |name| pairs.filter(|(key, _)| key == name).last().map(|(_, value)| value);
    let username = last("username")?;
    let time = last("ts")?;
    let sig = last("sig")?;
    let signed = signing::same(&signature(secret.as_bytes(), &username, &time), &sig);
    Some(signed.and_then(|()| signing::fresh(&time, 1, request.now)))
}

fn signature(key: &[u8], username: &str, time: &str) -> String {
    hex::encode(signing::mac(key, &[username.as_bytes(), b"|", time.as_bytes()]))
}
