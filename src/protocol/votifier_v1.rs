//! `votifier-v1`: a vote as one RSA block, for a Votifier plugin that has no tokens.

use super::key::{BadValue, IfMissing, Key, Kind};
use super::rsa::RsaKey;
use super::votifier::{self, MAGIC, TOO_LONG};
use super::{
    Content, Greeting, NotSent, Protocol, Reply, Request, SecretUse, SigningContext, vote,
};
use crate::delivery::diagnosis::Code;
use crate::delivery::{Reason, Verdict};
use crate::event::Event;

pub const PUBLIC_KEY: Key = Key {
    name: "public_key",
    kind: Kind::Text(public_key),
    can_be_off: false,
    if_missing: IfMissing::Unusable,
};

/// Whether silence is a failure. By default it is, once the server has confirmed a vote.
pub const EXPECT_OK: Key = Key::new("expect_ok", Kind::Flag);

pub const PROTOCOL: Protocol = Protocol {
    name: "votifier-v1",
    secret: SecretUse::Unused,
    keys: &[&votifier::SERVICE_NAME, &votifier::ADDRESS, &vote::PLAYER, &PUBLIC_KEY, &EXPECT_OK],
    wire: votifier::wire(Greeting { is_needed: false, ..votifier::GREETING }, packet),
    build,
    judge,
    diagnose,
    ..votifier::PROTOCOL
};

fn public_key(text: &str) -> Result<String, BadValue> {
    RsaKey::public(text).map(|_| text.to_owned()).ok_or_else(|| BadValue {
        what: "is not an RSA-2048 public key".into(),
        hint: "paste the whole text of the plugin's rsa/public.key".into(),
    })
}

fn text(event: &Event, signer: &SigningContext<'_>) -> String {
    format!(
        "VOTE\n{}\n{}\n{}\n{}\n",
        votifier::service_name(signer),
        votifier::player(event, signer),
        votifier::address(event, signer),
        event.at.0
    )
}

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    Request::new(Vec::new(), Content::Packet(text(event, signer)))
}

fn packet(_: &str, event: &Event, signer: &SigningContext<'_>) -> Result<Vec<u8>, NotSent> {
    let no_key = NotSent {
        verdict: Verdict::Retry,
        code: Code::NotConfigured,
        words: "there is no public_key",
    };
    let key = signer.values.text(&PUBLIC_KEY).and_then(RsaKey::public).ok_or(no_key)?;
    loop {
        let block = key.encrypt(text(event, signer).as_bytes()).ok_or(TOO_LONG)?;
        // A server would take these for version 2.
        if !block.starts_with(&MAGIC) && !block.starts_with(b"{") {
            return Ok(block);
        }
    }
}

fn has_closed_in_silence(reply: &Reply) -> bool {
    reply.body.is_empty() && reply.complete && !reply.broke_off
}

/// NuVotifier closes without a word, after a failure too.
fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    if has_closed_in_silence(reply) {
        Verdict::Delivered(Some(Reason::Unconfirmed))
    } else {
        votifier::judge(reply, signer)
    }
}

fn diagnose(reply: &Reply, _: &SigningContext<'_>) -> Option<Code> {
    let words = reply.body.to_ascii_lowercase();
    Some(match () {
        () if !reply.complete => Code::VotifierNoAnswer,
        () if reply.broke_off => Code::ClosedEarly,
        () if has_closed_in_silence(reply) => match votifier::challenge(&reply.greeting) {
            Some(_) => Code::VotifierUnconfirmedUseV2,
            None => Code::VotifierUnconfirmed,
        },
        () if reply.greeting.is_empty() && !words.starts_with('{') => Code::NotVotifier,
        () if words.contains("v2") => Code::VotifierOnlyV2,
        () if words.contains("decrypt") || words.contains("padding") => Code::VotifierWrongKey,
        () => Code::VotifierError,
    })
}
