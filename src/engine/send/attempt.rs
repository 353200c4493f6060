//! What one request has come to, for the log and for its lane.

use std::time::Duration;

use crate::delivery::scheduler::{Cooldown, RequestEnd};
use crate::delivery::{AttemptDetail, FailureCause, Verdict};

#[derive(Clone)]
pub struct Attempt {
    pub verdict: Verdict,
    pub detail: AttemptDetail,
    pub cooldown: Option<Cooldown>,
    /// The same fault of ours stopped the lane's last request, so this one is not logged again.
    pub repeats_own_fault: bool,
}

impl Attempt {
    pub fn new(verdict: Verdict, detail: AttemptDetail) -> Self {
        Self { verdict, detail, cooldown: None, repeats_own_fault: false }
    }

    pub fn request_end(&self) -> RequestEnd {
        let took = Duration::from_millis(self.detail.duration_ms.unwrap_or(0).into());
        match self.verdict {
            Verdict::StaleConnection => RequestEnd::NotMade,
            Verdict::NoReply(FailureCause::Local) | Verdict::Blocked => RequestEnd::OwnFault,
            Verdict::NoReply(
                FailureCause::Timeout | FailureCause::DnsTimeout | FailureCause::Silent,
            ) => RequestEnd::TimedOut,
            Verdict::InDoubt if self.detail.cause == Some(FailureCause::Local) => {
                RequestEnd::OwnFault
            }
            Verdict::InDoubt => RequestEnd::InDoubt,
            Verdict::Throttled(pause) => RequestEnd::Throttled(pause),
            Verdict::NoReply(_) => RequestEnd::Failed(took),
            Verdict::Suspect => RequestEnd::Suspect(took),
            _ => RequestEnd::Replied(took),
        }
    }
}

/// For a request that a fault of our own prevents.
pub fn not_made(why: &str) -> Attempt {
    let cause = FailureCause::Local;
    Attempt::new(
        Verdict::NoReply(cause),
        AttemptDetail { cause: Some(cause), ..AttemptDetail::error(why) },
    )
}
