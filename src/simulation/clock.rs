//! Virtual time, which goes on across the daemon's crashes.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::Instant;

use crate::time::UnixMillis;

thread_local! {
    /// Each life of the daemon has a clock of its own. This is the run's time at one of its instants.
    pub static TIME_BASE: Cell<Option<(Duration, Instant)>> = const { Cell::new(None) };
    pub static CLOCK_AHEAD: Cell<Duration> = const { Cell::new(Duration::ZERO) };
}

/// Since the run began.
pub fn now() -> Duration {
    TIME_BASE.get().map_or(Duration::ZERO, |(time, instant)| time + instant.elapsed())
}

pub fn wall_clock() -> UnixMillis {
    UnixMillis::from_seconds(1_800_000_000) + now() + CLOCK_AHEAD.get()
}
