//! The keys by which an endpoint says what its script answers when it has given the reward.

use super::key::{Key, Kind, Values, any_text};
use super::{BodyWait, Reply, SigningContext};
use crate::delivery::Verdict;
use crate::delivery::diagnosis::Code;

pub const EXPECT: Key = Key::new("expect", Kind::Text(any_text));
pub const EXPECT_EXACT: Key = Key::new("expect_exact", Kind::Flag);
pub const EXPECT_STATUS: Key = Key::new("expect_status", Kind::Statuses);

fn is_exact(values: &Values) -> bool {
    values.flag(&EXPECT_EXACT) == Some(true)
}

pub(super) fn names_body(values: &Values) -> bool {
    is_exact(values) || values.text(&EXPECT).is_some()
}

pub(super) fn names_success(values: &Values) -> bool {
    names_body(values) || values.get(&EXPECT_STATUS).is_some()
}

pub(super) fn body_wait(values: &Values) -> BodyWait {
    if names_body(values) { BodyWait::UntilTimeout } else { BodyWait::Brief }
}

fn has_expected_status(reply: &Reply, values: &Values) -> bool {
    values.statuses(&EXPECT_STATUS).map_or(reply.is_success(), |list| list.contains(&reply.status))
}

/// PHP's `die()` still answers 200.
fn has_expected_body(reply: &Reply, values: &Values) -> bool {
    let text = values.text(&EXPECT).unwrap_or_default();
    if !is_exact(values) {
        return reply.body.contains(text);
    }
    let may_have_more = !reply.complete && (reply.timed_out || text.is_empty());
    !may_have_more && reply.body.trim() == text
}

pub(super) fn judge(reply: &Reply, signer: &SigningContext<'_>) -> Verdict {
    if !has_expected_status(reply, signer.values) {
        Verdict::Retry
    } else if has_expected_body(reply, signer.values) {
        Verdict::Delivered(None)
    } else if reply.timed_out || reply.broke_off {
        Verdict::InDoubt
    } else {
        Verdict::Retry
    }
}

pub(super) fn diagnose(reply: &Reply, signer: &SigningContext<'_>) -> Option<Code> {
    if has_expected_status(reply, signer.values) {
        return Some(Code::UnexpectedReply);
    }
    reply.is_success().then_some(Code::UnexpectedStatus)
}
