//! What a lane is told: its endpoint's settings, and how each request has ended.

use std::sync::Arc;
use std::time::Duration;

use crate::delivery::Schedule;

/// A lane is slow while its last reply took, or its oldest open request has taken, longer.
pub const SLOW_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LaneLimits {
    pub concurrency: usize,
    /// The least time between two requests.
    pub spacing: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LaneSettings {
    pub host: Arc<str>,
    /// Changes with the URL. What was learnt of the old receiver is then forgotten.
    pub url_hash: u64,
    pub limits: LaneLimits,
    pub shared_rate: Option<SharedRate>,
    pub timeout: Duration,
    pub schedule: Schedule,
    pub retries_in_doubt: bool,
    pub honors_retry_after: bool,
}

/// A rate limit that counts the requests of all lanes in one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SharedRate {
    pub group: Arc<str>,
    pub spacing: Duration,
}

/// A receiver's wish to get no request for a while.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cooldown {
    Lane(Duration),
    /// Every lane that shares its rate.
    Group(Duration),
}

/// How a request ended, as far as its lane cares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestEnd {
    /// The turn was not used.
    NotMade,
    /// A fault of our own prevented it.
    OwnFault,
    Replied(Duration),
    /// The reply may be a parked domain's, so it does not show that the receiver is back.
    Suspect(Duration),
    /// The process stood still meanwhile, so its time says nothing of the receiver.
    RepliedDuringStall,
    /// It ended early with no reply.
    Failed(Duration),
    TimedOut,
    /// It timed out, and will not be retried.
    InDoubt,
    /// The receiver wants no request for this long.
    Throttled(Duration),
}

impl RequestEnd {
    /// Whether it kept its lane for long and got no reply, as one to a host that is off does.
    pub fn is_silence(self) -> bool {
        matches!(self, Self::TimedOut | Self::InDoubt)
            || matches!(self, Self::Failed(took) if took > SLOW_AFTER)
    }
}
