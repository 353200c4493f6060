//! `postback`: a vote as a GET or a form, for a script that was written for another ranking site.

use super::key::{BadValue, IfMissing, Key, Kind, any_text};
use super::mmolove::reward;
use super::template::{self, Fields, fill};
use super::{
    Content, Protocol, ReceivedRequest, Reply, Request, SecretUse, SignatureError, SigningContext,
    signing, vote,
};
use crate::delivery::Verdict;
use crate::delivery::diagnosis::Code;
use crate::event::Event;

const METHOD: Key = Key::new("method", Kind::Text(method));
const PARAMS: Key = Key {
    name: "params",
    kind: Kind::Table(|text| template::check_names(text, &["secret", "player"]), may_be_key),
    if_missing: IfMissing::Refused(
        "name the script's parameters, such as params = { player = \"{username}\" }",
    ),
};
const EXPECT: Key = Key::new("expect", Kind::Text(any_text));

pub const PROTOCOL: Protocol = Protocol {
    name: "postback",
    secret: SecretUse::Placeholder(&PARAMS),
    keys: &[&vote::PLAYER, &METHOD, &PARAMS, &EXPECT],
    mistakes: |values| template::mistakes(values, &PARAMS, &["secret", "player"]),
    headers: &[],
    retries_in_doubt: |values| values.table(&PARAMS).any(|(_, text)| text.contains("{heart_id}")),
    build,
    judge,
    diagnose,
    verify,
    ..reward::PROTOCOL
};

fn method(text: &str) -> Result<String, BadValue> {
    let method = ["GET", "POST"].into_iter().find(|method| method.eq_ignore_ascii_case(text));
    method.map(Into::into).ok_or_else(|| BadValue::not("GET or POST", text))
}

/// Whether a parameter's fixed text could be a key that was written in place of `{secret}`.
fn may_be_key(text: &str) -> bool {
    text.len() >= 8 && !text.contains('{')
}

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let fields = Fields::of(event, signer.now);
    let value = |name: &str| match name {
        "secret" => signer.secret.unwrap_or_default().into(),
        "player" => vote::player(event, signer.values).unwrap_or_default().into(),
        _ => fields.get(name),
    };
    let params = signer.values.table(&PARAMS);
    let pairs = params.map(|(name, text)| (name.to_owned(), fill(text, value))).collect();
    let content = if signer.values.text(&METHOD) == Some("POST") {
        Content::Form(pairs)
    } else {
        Content::Query(pairs)
    };
    Request::new(Vec::new(), content)
}

/// PHP's `die()` still answers 200.
fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    let is_expected = signer.values.text(&EXPECT).is_none_or(|text| reply.body.contains(text));
    match reply.is_success() {
        true if is_expected => Verdict::Delivered(None),
        true if reply.timed_out => Verdict::InDoubt,
        _ => Verdict::Retry,
    }
}

fn diagnose(reply: &Reply) -> Option<Code> {
    reply.is_success().then_some(Code::UnexpectedReply)
}

/// Any parameter may be the one that holds the secret.
fn verify(request: &ReceivedRequest<'_>, secret: &str) -> Option<Result<(), SignatureError>> {
    let is_form = (request.header)("content-type") == Some("application/x-www-form-urlencoded");
    let pairs = if is_form {
        request.body
    } else if request.body.is_empty() {
        request.query.as_bytes()
    } else {
        &[]
    };
    let mut values = url::form_urlencoded::parse(pairs).map(|(_, value)| value).peekable();
    values.peek()?;
    let has_secret = secret.is_empty() || values.any(|value| signing::same(secret, &value).is_ok());
    Some(if has_secret { Ok(()) } else { Err(SignatureError::BadSignature) })
}
