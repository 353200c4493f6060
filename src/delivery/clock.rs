//! A time of day that is slow to believe a step forward, for work that must never be done early.

use std::time::{Duration, Instant};

use crate::time::UnixMillis;

/// The two clocks are read a moment apart, and drift a little.
const TOLERANCE: Duration = Duration::from_secs(1);

pub struct CautiousClock {
    trusted: UnixMillis,
    read_at: Instant,
    ahead_since: Option<Instant>,
    believe_after: Duration,
}

impl CautiousClock {
    pub fn new(trusted: UnixMillis, now: Instant, believe_after: Duration) -> Self {
        Self { trusted, read_at: now, ahead_since: None, believe_after }
    }

    /// Never later than `wall`, the system's time of day.
    pub fn read(&mut self, wall: UnixMillis, now: Instant) -> UnixMillis {
        let expected = self.trusted + (now - self.read_at);
        let is_ahead = wall > expected + TOLERANCE;
        if is_ahead && now - *self.ahead_since.get_or_insert(now) < self.believe_after {
            return expected;
        }
        *self = Self::new(wall, now, self.believe_after);
        wall
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_forward_is_believed_only_when_it_lasts() {
        let start = Instant::now();
        let mut clock = CautiousClock::new(UnixMillis(0), start, Duration::from_secs(100));
        let readings = [(1, 1), (2, 9002), (60, 9060), (61, 61), (70, 5070), (170, 5170), (171, 7)];
        let found = readings.map(|(elapsed, wall)| {
            let now = start + Duration::from_secs(elapsed);
            clock.read(UnixMillis::from_seconds(wall), now).seconds()
        });
        assert_eq!(found, [1, 2, 60, 61, 70, 5170, 7]);
    }
}
