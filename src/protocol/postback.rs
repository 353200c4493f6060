//! `postback`: a vote as a GET or a form, for a script that was written for another ranking site.

use super::options::Method;
use super::template::{Fields, fill};
use super::{
    Content, Protocol, ReceivedRequest, Reply, Request, SecretUse, SignatureError, SigningContext,
    reward, signing,
};
use crate::delivery::Verdict;
use crate::delivery::diagnosis::Code;
use crate::event::Event;

pub const PROTOCOL: Protocol = Protocol {
    name: "postback",
    secret: SecretUse::PlainHeader,
    options: &["method", "params", "expect"],
    headers: &[],
    build,
    judge,
    diagnose,
    verify,
    ..reward::PROTOCOL
};

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    let fields = Fields::of(event, signer.now);
    let value = |name: &str| {
        if name == "secret" { signer.secret.unwrap_or_default().into() } else { fields.get(name) }
    };
    let pairs = signer
        .options
        .params
        .iter()
        .map(|(name, text)| (name.clone(), fill(text, value)))
        .collect();
    let content = if signer.options.method == Some(Method::Post) {
        Content::Form(pairs)
    } else {
        Content::Query(pairs)
    };
    Request { headers: Vec::new(), content }
}

/// PHP's `die()` still answers 200.
fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    let is_expected = signer.options.expect.as_ref().is_none_or(|text| reply.body.contains(text));
    if reply.is_success() && is_expected { Verdict::Delivered(None) } else { Verdict::Retry }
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
