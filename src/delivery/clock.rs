//! A time of day that is slow to believe a jump forward, so that pruning never deletes a row early.

use std::time::{Duration, Instant};

use crate::time::UnixMillis;

/// The two clocks are read a moment apart, and drift a little.
const TOLERANCE: Duration = Duration::from_secs(1);

pub struct CautiousClock {
    trusted: UnixMillis,
    read_at: Instant,
    ahead: Option<Lead>,
    believe_after: Duration,
}

/// How far the system's clock has been ahead of the trusted time, at the least, and since when.
struct Lead {
    least: Duration,
    since: Instant,
}

impl CautiousClock {
    pub fn new(trusted: UnixMillis, now: Instant, believe_after: Duration) -> Self {
        Self { trusted, read_at: now, ahead: None, believe_after }
    }

    /// Never later than `wall`, the system's time of day.
    pub fn read(&mut self, wall: UnixMillis, now: Instant) -> UnixMillis {
        let expected = self.trusted + (now - self.read_at);
        if wall > expected + TOLERANCE {
            let lead = wall.since(expected);
            let ahead = self.ahead.get_or_insert(Lead { least: lead, since: now });
            ahead.least = ahead.least.min(lead);
            if now - ahead.since < self.believe_after {
                return expected;
            }
            self.trusted = expected + ahead.least;
        } else {
            self.trusted = wall;
        }
        self.read_at = now;
        self.ahead = None;
        self.trusted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jump_forward_is_believed_only_when_it_lasts() {
        let start = Instant::now();
        let mut clock = CautiousClock::new(UnixMillis(0), start, Duration::from_secs(100));
        let readings = [(1, 1), (2, 9002), (60, 9060), (61, 61), (70, 5070), (170, 5170), (171, 7)];
        let found = readings.map(|(elapsed, wall)| {
            let now = start + Duration::from_secs(elapsed);
            clock.read(UnixMillis::from_seconds(wall), now).seconds()
        });
        assert_eq!(found, [1, 2, 60, 61, 70, 5170, 7]);
    }

    #[test]
    fn a_new_jump_is_not_believed_together_with_one_that_has_lasted() {
        let start = Instant::now();
        let mut clock = CautiousClock::new(UnixMillis(0), start, Duration::from_secs(100));
        let found = [(0, 50), (100, 9150), (101, 151)].map(|(elapsed, wall)| {
            let now = start + Duration::from_secs(elapsed);
            clock.read(UnixMillis::from_seconds(wall), now).seconds()
        });
        assert_eq!(found, [0, 150, 151]);
    }
}
