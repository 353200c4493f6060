//! How much each endpoint's owner may set off, so that the portal cannot flood a third party. No I/O.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::error::{Problem, Refusal, RefusalKind};

const TIDY_ABOVE: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum OwnerAction {
    Test,
    Replay,
    ReplayedDelivery,
    Edit,
    /// Made by the server itself.
    ClaimCall,
}

impl OwnerAction {
    /// How many at once, and how long it takes to earn another.
    fn allowance(self) -> (u32, Duration) {
        match self {
            Self::Test => (10, Duration::from_secs(6)),
            Self::Replay => (10, Duration::from_secs(6)),
            Self::Edit => (10, Duration::from_secs(6)),
            Self::ClaimCall => (1000, Duration::from_millis(5)),
            Self::ReplayedDelivery => (5000, Duration::from_secs(4)),
        }
    }
}

/// For each, when all of its allowance will have been earned again.
#[derive(Default)]
pub struct Limits(HashMap<(Arc<str>, OwnerAction), Instant>);

impl Limits {
    pub fn spend(
        &mut self,
        endpoint: &Arc<str>,
        action: OwnerAction,
        count: usize,
        now: Instant,
    ) -> Result<(), Refusal> {
        self.take(endpoint, action, count as u32, now).map_err(|wait| {
            let wait_seconds = wait.as_secs() + 1;
            let hint = format!("try again in {wait_seconds} s");
            let problem = Problem::new("that is too many in a short time", hint);
            Refusal::new(RefusalKind::TooMany { wait_seconds }, problem)
        })
    }

    /// Fails with the time to wait.
    fn take(
        &mut self,
        endpoint: &Arc<str>,
        action: OwnerAction,
        count: u32,
        now: Instant,
    ) -> Result<(), Duration> {
        if self.0.len() > TIDY_ABOVE {
            self.0.retain(|_, full_at| *full_at > now);
        }
        let (burst, each) = action.allowance();
        let full_at = self.0.entry((endpoint.clone(), action)).or_insert(now);
        let after = (*full_at).max(now) + each * count;
        let excess = after.saturating_duration_since(now + each * burst);
        if !excess.is_zero() {
            return Err(excess);
        }
        *full_at = after;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allowance_is_one_endpoints_and_comes_back_with_time() {
        let mut limits = Limits::default();
        let now = Instant::now();
        let mut take = |name: &str, count, after| {
            limits.take(&name.into(), OwnerAction::Test, count, now + Duration::from_secs(after))
        };
        assert_eq!(
            [take("a", 10, 0), take("a", 1, 2), take("b", 1, 2), take("a", 1, 6)],
            [Ok(()), Err(Duration::from_secs(4)), Ok(()), Ok(())]
        );
    }
}
