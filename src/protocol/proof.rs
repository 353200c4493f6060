//! What a request's end proves. A status alone does not show that a player has the reward, and
//! silence does not show that she lacks it. Every request is judged here. No I/O.

use super::{EventKinds, Protocol, Reply, SigningContext, expect};
use crate::delivery::diagnosis::{Code, signs};
use crate::delivery::{FailureCause, Reason, Verdict};

/// A gateway has passed the request on, and has had no answer. 520 is Cloudflare's word for a reset.
pub const GATEWAY_SILENCES: [u16; 3] = [504, 520, 524];

#[derive(Clone, Copy)]
pub enum Ending<'a> {
    /// With what has given it in place of the script: [`signs::impostor`].
    Reply(&'a Reply, Option<Code>),
    /// It failed before its last byte was written.
    NotSent(FailureCause),
    NoReply(FailureCause),
    /// The receiver closed an idle connection just as it was reused.
    StaleConnection,
}

/// What a second request for the same event would do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Repeat {
    /// The receiver gets an id, or `retry_in_doubt` says that it does not matter.
    IsHarmless,
    PaysAgain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Judgement {
    pub verdict: Verdict,
    /// `None` leaves the diagnosis to the status or the failure's cause.
    pub code: Option<Code>,
}

pub fn judge(
    ending: Ending<'_>,
    protocol: &Protocol,
    signer: &SigningContext<'_>,
    repeat: Repeat,
) -> Judgement {
    let plain = |verdict| Judgement { verdict, code: None };
    // `if_harmless` is the failure that is retried where a repeat costs nothing.
    let unanswered = |if_harmless, code: Option<Code>| match repeat {
        Repeat::IsHarmless => Judgement { verdict: if_harmless, code },
        Repeat::PaysAgain => {
            let code = code.filter(|code| *code == Code::VotifierNoAnswer);
            Judgement { verdict: Verdict::InDoubt, code: code.or(Some(Code::InDoubt)) }
        }
    };
    let (reply, impostor) = match ending {
        Ending::Reply(reply, impostor) => (reply, impostor),
        Ending::NotSent(cause) => return plain(Verdict::NoReply(cause)),
        Ending::NoReply(cause) if is_refusal(cause) => return plain(Verdict::NoReply(cause)),
        Ending::NoReply(cause) => return unanswered(Verdict::NoReply(cause), None),
        Ending::StaleConnection => return unanswered(Verdict::StaleConnection, None),
    };
    let verdict = (protocol.judge)(reply, signer);
    let of_contract = (protocol.diagnose)(reply, signer);
    let gives_reward = protocol.carries == EventKinds::Votes;
    let sure_impostor = impostor.filter(|code| !code.is_suspect());
    match verdict {
        // What such a reply says is not about this vote, so `expect` cannot judge it.
        _ if gives_reward && reply.is_success() && impostor.is_some_and(Code::is_suspect) => {
            Judgement { verdict: Verdict::Suspect, code: impostor }
        }
        _ if gives_reward
            && sure_impostor.is_some()
            && !GATEWAY_SILENCES.contains(&reply.status) =>
        {
            Judgement { verdict: Verdict::Retry, code: impostor }
        }
        Verdict::Delivered(None) if gives_reward => of_success(reply, protocol, signer),
        Verdict::Delivered(Some(Reason::Unconfirmed)) => Judgement { verdict, code: of_contract },
        Verdict::Delivered(_) => Judgement { verdict, code: sure_impostor },
        Verdict::InDoubt if reply.status > 0 => unanswered(Verdict::Retry, of_contract),
        Verdict::InDoubt if reply.timed_out => {
            unanswered(Verdict::NoReply(FailureCause::Timeout), of_contract)
        }
        Verdict::InDoubt => unanswered(Verdict::NoReply(FailureCause::Closed), of_contract),
        _ if GATEWAY_SILENCES.contains(&reply.status) => unanswered(verdict, None),
        _ => {
            let has_crashed = signs::suspect(&reply.body) == Some(Code::ScriptCrashed);
            let of_crash = (has_crashed && reply.is_success()).then_some(Code::ScriptCrashed);
            Judgement { verdict, code: of_crash.or(sure_impostor).or(of_contract) }
        }
    }
}

/// TLS refuses in these ways only after our request is written.
fn is_refusal(cause: FailureCause) -> bool {
    use FailureCause::*;
    matches!(cause, PortIsTls | TlsClientCertificate | TlsRenegotiation)
}

/// For a reply that the contract calls a success.
fn of_success(reply: &Reply, protocol: &Protocol, signer: &SigningContext<'_>) -> Judgement {
    let may_be_suspect = reply.is_success() && !expect::names_body(signer.values);
    match signs::suspect(&reply.body).filter(|_| may_be_suspect) {
        Some(code) => Judgement { verdict: Verdict::Suspect, code: Some(code) },
        None if (protocol.is_mute)(signer.values) => Judgement {
            verdict: Verdict::Delivered(Some(Reason::Unconfirmed)),
            code: Some(Code::SuccessNotDefined),
        },
        None => Judgement { verdict: Verdict::Delivered(None), code: None },
    }
}
