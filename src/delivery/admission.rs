//! What becomes of a delivery whose time has come, given what its endpoint and its lane say.

use std::time::Duration;

use super::diagnosis::Code;
use super::offer::{self, Offer};
use super::{AttemptDetail, Reason, RetryRules, State, Status, Transition};

/// How long a delivery waits for its endpoint to be set up again.
pub const UNUSABLE_FOR: Duration = Duration::from_secs(7 * 24 * 3600);

const ENDED_BEFORE_RESTORE: &str = "this result was taken over from the old log at a restore";

/// Whether a request may be made now.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    Open,
    /// No request is ever made. It waits for its server to claim it.
    Offer(Offer),
    /// Nothing is known to be in its way, but it has no turn now.
    JoinBacklog,
    /// It waits in the log, for this reason.
    Wait(Reason),
    /// The config does not allow a request, for this reason, put in these words.
    Refuse(Reason, String),
    /// The contract rules a request out.
    GiveUp(Reason),
    /// The event would do harm if it were sent, as these words say.
    Reject(Code, &'static str),
}

impl Admission {
    /// Whether the settings end the delivery, or set it aside, whatever else is in its way.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refuse(..) | Self::GiveUp(_) | Self::Reject(..))
    }
}

pub fn apply(state: State, admission: &Admission, rules: &RetryRules<'_>) -> Transition {
    let change = Transition::stay(state);
    let has_waited = state.has_tried() || state.reason.is_some();
    match admission {
        Admission::Open => change.send(rules),
        Admission::Offer(offer) => offer::make(state, *offer, rules.now),
        Admission::JoinBacklog => change.pend(None),
        Admission::Wait(reason) => change.pend(Some(*reason)),
        Admission::Refuse(..) if has_waited => {
            let since = state.unusable_since.unwrap_or(rules.now);
            let mut change = change.pend(Some(Reason::EndpointUnusable));
            change.state.unusable_since = Some(since);
            change.state.overdue_at = Some(since + UNUSABLE_FOR);
            change
        }
        Admission::Refuse(reason, words) => skip(state, *reason, words),
        Admission::Reject(code, words) => {
            let detail = AttemptDetail { diagnosis: Some(*code), ..AttemptDetail::error(*words) };
            change.finish(Status::Exhausted, Some(Reason::Rejected)).log(None, detail)
        }
        Admission::GiveUp(reason) => {
            change.finish(Status::Exhausted, Some(*reason)).log(None, AttemptDetail::default())
        }
    }
}

/// For a claim that its server never heard of. `admission` says where the vote waits now.
pub fn undo_claim(mut state: State, admission: &Admission, rules: &RetryRules<'_>) -> Transition {
    state.progress.attempts = state.progress.attempts.saturating_sub(1);
    let words = "its server was not told of this claim, so the vote is offered again";
    // Its safety copy may have been dropped meanwhile.
    let undone = Transition::stay(state)
        .outdate_copy()
        .log_uncounted(Reason::Interrupted, AttemptDetail::error(words));
    let change = apply(undone.state, admission, rules);
    Transition {
        entries: [undone.entries, change.entries].concat(),
        is_about_endpoint: false,
        ..change
    }
}

pub fn skip(state: State, reason: Reason, words: &str) -> Transition {
    Transition::stay(state)
        .finish(Status::Skipped, Some(reason))
        .log(None, AttemptDetail::error(words))
}

pub fn set_damaged_row_aside(state: State) -> Transition {
    let words = "its row in the audit log is damaged; it is sent if its copy comes back from the broker, or if it is published again";
    skip(state, Reason::Malformed, words)
}

/// For a delivery that is new to a restored log, and that had ended in the replaced one.
pub fn ended_before_restore(ended: State) -> Transition {
    Transition::stay(ended).log(None, AttemptDetail::error(ENDED_BEFORE_RESTORE))
}

/// For a row of a backup. `None` unless the replaced log had come further with it.
pub fn end_as_before_restore(mut state: State, ended: State) -> Option<Transition> {
    let (run, later_run) = (state.progress.run, ended.progress.run);
    let is_overtaken = later_run > run || (later_run == run && ended.status != state.status);
    if state.status == Status::Delivered || !is_overtaken {
        return None;
    }
    state.progress.run = later_run;
    state.progress.attempts = ended.progress.attempts;
    state.status_code = None;
    Some(ended_before_restore(Transition::stay(state).finish(ended.status, ended.reason).state))
}
