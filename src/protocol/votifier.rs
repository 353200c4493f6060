//! `votifier`: a vote to a game server's Votifier plugin, in version 2 of its protocol.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::key::{Key, Kind, line};
use super::mmolove::reward;
use super::template::{self, Fields};
use super::{
    Content, Greeting, NotSent, Protocol, Reply, Request, SigningContext, Wire, signing, vote,
};
use crate::delivery::diagnosis::Code;
use crate::delivery::{Admission, Verdict};
use crate::event::Event;
use crate::event::json::ObjectWriter;

pub const MAGIC: [u8; 2] = [0x73, 0x3A];
/// The voter's own stays private, unless the endpoint asks for it.
const USUAL_ADDRESS: &str = "0.0.0.0";
const MAX_ADDRESS_BYTES: usize = 64;
/// VotingPlugin drops a name with a hyphen after it has answered `ok`.
const TEST_PLAYER: &str = "test_user";
pub(super) const GREETING: Greeting = Greeting { starts: "VOTIFIER", is_needed: true };
const MAX_PACKET_BYTES: usize = 1024;
pub(super) const TOO_LONG: NotSent = NotSent {
    verdict: Verdict::Rejected,
    code: Code::VotifierBadUsername,
    words: "the username and the service name are too long for a packet",
};

pub const SERVICE_NAME: Key =
    Key::new("service_name", Kind::Text(|text| line("one line of text", text)));

pub(super) const ADDRESS: Key = Key::new("address", Kind::Text(|text| template::check(text, &[])));

pub const PROTOCOL: Protocol = Protocol {
    name: "votifier",
    keys: &[&SERVICE_NAME, &ADDRESS, &vote::PLAYER],
    mistakes: |values| template::not_filled(values, &SERVICE_NAME),
    test_player: TEST_PLAYER,
    headers: &[],
    retries_in_doubt: |_| false,
    wire: wire(GREETING, packet),
    rejects,
    build,
    judge,
    diagnose,
    verify: |_, _| None,
    ..reward::PROTOCOL
};

pub(super) const fn wire(greeting: Greeting, packet: super::contract::MakePacket) -> Wire {
    Wire::Tcp { scheme: "votifier", default_port: 8192, greeting, packet }
}

pub(super) fn service_name<'a>(signer: &SigningContext<'a>) -> &'a str {
    signer.values.text(&SERVICE_NAME).unwrap_or("hookhop")
}

pub(super) fn player(event: &Event, signer: &SigningContext<'_>) -> String {
    if event.is_test() {
        return TEST_PLAYER.into();
    }
    vote::player(event, signer.values).unwrap_or_default().trim().into()
}

/// An address that is missing or unfit never costs the reward.
pub(super) fn address(event: &Event, signer: &SigningContext<'_>) -> String {
    let Some(text) = signer.values.text(&ADDRESS) else { return USUAL_ADDRESS.into() };
    let fields = Fields::of(event, event.at);
    let address = template::fill(text, |name| fields.get(name));
    let is_fit = (1..=MAX_ADDRESS_BYTES).contains(&address.len())
        && address.chars().all(|c| c.is_ascii_alphanumeric() || ".:-_".contains(c));
    if is_fit { address } else { USUAL_ADDRESS.into() }
}

fn breaks_line(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}' | '\u{2029}')
}

/// Plugins put the name into console commands, where `@a` means every player.
fn rejects(event: &Event, signer: &SigningContext<'_>) -> Option<Admission> {
    let name = vote::player(event, signer.values)?;
    let words = if name.contains(breaks_line) {
        "the username has a line break or another control character"
    } else if name.trim_start().starts_with('@') {
        "the username starts with @, which selects players in a command"
    } else {
        return None;
    };
    Some(Admission::Reject(Code::VotifierBadUsername, words))
}

fn payload(event: &Event, signer: &SigningContext<'_>, challenge: &str) -> String {
    ObjectWriter::new()
        .text("serviceName", service_name(signer))
        .text("username", &player(event, signer))
        .text("address", &address(event, signer))
        .raw("timestamp", event.at.0)
        .text("challenge", challenge)
        .finish()
}

pub fn signature(token: &[u8], payload: &str) -> String {
    BASE64_STANDARD.encode(signing::mac(token, &[payload.as_bytes()]))
}

fn build(event: &Event, signer: &SigningContext<'_>) -> Request {
    Request::new(Vec::new(), Content::Packet(payload(event, signer, "(from the greeting)")))
}

/// Only a server that speaks version 2 sends one.
pub(super) fn challenge(greeting: &str) -> Option<&str> {
    greeting.split_whitespace().nth(2)
}

fn packet(greeting: &str, event: &Event, signer: &SigningContext<'_>) -> Result<Vec<u8>, NotSent> {
    let no_challenge = NotSent {
        verdict: Verdict::Retry,
        code: Code::VotifierOnlyV1,
        words: "the greeting has no challenge, so the server speaks version 1",
    };
    let payload = payload(event, signer, challenge(greeting).ok_or(no_challenge)?);
    let message = ObjectWriter::new()
        .text("payload", &payload)
        .text("signature", &signature(signer.key(), &payload))
        .finish();
    let packet = [&MAGIC[..], &(message.len() as u16).to_be_bytes(), message.as_bytes()].concat();
    if packet.len() > MAX_PACKET_BYTES { Err(TOO_LONG) } else { Ok(packet) }
}

pub(super) fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    match serde_json::from_str::<Value>(&reply.body) {
        Ok(answer) if answer["status"] == "ok" => Verdict::Delivered(None),
        Ok(_) if diagnose(reply, signer) == Some(Code::VotifierBadUsername) => Verdict::Rejected,
        Err(_) if reply.timed_out || reply.broke_off => Verdict::InDoubt,
        _ => Verdict::Retry,
    }
}

fn diagnose(reply: &Reply, _: &SigningContext<'_>) -> Option<Code> {
    let words = reply.body.to_ascii_lowercase();
    Some(match () {
        () if !reply.complete => Code::VotifierNoAnswer,
        () if reply.broke_off => Code::ClosedEarly,
        () if words.contains("unknown service") => Code::VotifierUnknownService,
        () if words.is_empty() || words.contains("signature") || words.contains("token") => {
            Code::VotifierWrongToken
        }
        () if words.contains("username too long") => Code::VotifierBadUsername,
        () => Code::VotifierError,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::event::tests::{VOTE, event};
    use crate::time::UnixMillis;

    #[test]
    fn the_packet_has_the_signature_that_pythons_hmac_gives() {
        let event = Event { at: UnixMillis(1_780_300_000_000), ..event(VOTE) };
        let signer = SigningContext { secret: Some("correct-horse"), ..SigningContext::UNSIGNED };
        let packet = packet("VOTIFIER 2 abc123", &event, &signer).unwrap();
        assert_eq!(packet[..4], [0x73, 0x3A, 0, packet.len() as u8 - 4]);
        let message: Value = serde_json::from_slice(&packet[4..]).unwrap();
        assert_eq!(
            message["payload"],
            r#"{"serviceName":"hookhop","username":"Zoë","address":"0.0.0.0","timestamp":1780300000000,"challenge":"abc123"}"#
        );
        assert_eq!(message["signature"], "ms26GNkcOvDtqFyljekhb48hF5HgujQKYytJ+gdbkvg=");
    }
}
