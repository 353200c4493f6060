//! `votifier-v1`: a vote as one RSA block, for a Votifier plugin that has no tokens.

use super::votifier::{self, ADDRESS, MAGIC, TOO_LONG};
use super::{Content, NotSent, Protocol, Reply, Request, SecretUse, SigningContext};
use crate::delivery::diagnosis::Code;
use crate::delivery::{Reason, Verdict};
use crate::event::Event;

pub const PROTOCOL: Protocol = Protocol {
    name: "votifier-v1",
    secret: SecretUse::Unused,
    options: &["service_name", "public_key"],
    wire: votifier::wire(packet),
    build,
    judge,
    diagnose,
    ..votifier::PROTOCOL
};

fn text(event: &Event, signer: &SigningContext<'_>) -> String {
    format!(
        "VOTE\n{}\n{}\n{ADDRESS}\n{}\n",
        signer.options.service_name(),
        event.username().unwrap_or_default(),
        event.at.0
    )
}

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    Request { headers: Vec::new(), content: Content::Packet(text(event, signer)) }
}

fn packet(_: &str, event: &Event, signer: &SigningContext<'_>) -> Result<Vec<u8>, NotSent> {
    if event.username().is_some_and(|name| name.contains(['\n', '\r'])) {
        return Err(NotSent { words: "the username has a line break", ..TOO_LONG });
    }
    let no_key = NotSent {
        verdict: Verdict::Retry,
        code: Code::NotConfigured,
        words: "there is no public_key",
    };
    let (_, key) = signer.options.public_key.as_deref().ok_or(no_key)?;
    loop {
        let block = key.encrypt(text(event, signer).as_bytes()).ok_or(TOO_LONG)?;
        // A server would take these for version 2.
        if !block.starts_with(&MAGIC) && !block.starts_with(b"{") {
            return Ok(block);
        }
    }
}

/// NuVotifier closes without a word, after a failure too.
fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    if reply.body.is_empty() && reply.complete && reply.flaw.is_none() {
        Verdict::Delivered(Some(Reason::Unconfirmed))
    } else {
        votifier::judge(reply, signer)
    }
}

fn diagnose(reply: &Reply) -> Option<Code> {
    let words = reply.body.to_ascii_lowercase();
    Some(match () {
        () if !reply.complete => Code::Timeout,
        () if words.contains("v2") => Code::VotifierOnlyV2,
        () if words.contains("decrypt") || words.contains("padding") => Code::VotifierWrongKey,
        () => Code::VotifierError,
    })
}
