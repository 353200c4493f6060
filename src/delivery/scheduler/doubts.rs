//! Holds a lane back while its receiver takes votes and never answers. Each request to it would end
//! in doubt, so only one is made at each gap of the schedule.

use std::time::Instant;

use super::lane_settings::{LaneSettings, RequestEnd};

const DOUBTS_BEFORE_HOLD: usize = 3;

#[derive(Default)]
pub struct Doubts {
    /// Since the last reply. During a hold, every request that fails counts.
    count: usize,
    held_until: Option<Instant>,
}

impl Doubts {
    pub fn held_until(&self) -> Option<Instant> {
        self.held_until
    }

    pub fn request_ended(&mut self, end: RequestEnd, settings: &LaneSettings, now: Instant) {
        match (end, self.held_until) {
            (
                RequestEnd::Replied(_) | RequestEnd::RepliedDuringStall | RequestEnd::Throttled(_),
                _,
            ) => *self = Self::default(),
            (RequestEnd::NotMade | RequestEnd::OwnFault, _) => {}
            // It was open when the hold began.
            (_, Some(until)) if now < until => {}
            (RequestEnd::InDoubt, _) | (_, Some(_)) => {
                self.count += 1;
                let Some(step) = self.count.checked_sub(DOUBTS_BEFORE_HOLD) else { return };
                let gaps = settings.schedule.gaps();
                let gap = gaps.get(step).or(gaps.last()).unwrap_or(&settings.timeout);
                self.held_until = Some(now + *gap);
            }
            (RequestEnd::Failed(_) | RequestEnd::TimedOut | RequestEnd::Suspect(_), None) => {}
        }
    }
}
