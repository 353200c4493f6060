//! The rate limits that lanes share, and the lines in which they take turns.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::lane_settings::SharedRate;

/// Timers fire late. A rate limit may catch up by this much, or it would fall short of its rate.
pub const TIMER_SLACK: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct SharedRates(HashMap<Arc<str>, Group>);

struct Group {
    next_turn: Instant,
    held_until: Instant,
    /// The request that had the last turn.
    last_request: Option<u64>,
    /// By ticket. The lowest goes first.
    line: BTreeMap<u64, Arc<str>>,
}

pub struct PlaceForRate {
    pub group: Arc<str>,
    pub ticket: u64,
}

impl Group {
    fn ready_at(&self) -> Instant {
        self.next_turn.max(self.held_until)
    }
}

impl SharedRates {
    fn group(&mut self, rate: &SharedRate, now: Instant) -> &mut Group {
        if !self.0.contains_key(&rate.group) {
            self.0.retain(|_, group| !group.line.is_empty() || group.ready_at() > now);
        }
        let new =
            || Group { next_turn: now, held_until: now, last_request: None, line: BTreeMap::new() };
        self.0.entry(rate.group.clone()).or_insert_with(new)
    }

    /// `None` if it is this ticket's turn now. Otherwise the lane has this place in line.
    pub fn join_line(
        &mut self,
        rate: &SharedRate,
        endpoint: &Arc<str>,
        ticket: u64,
        now: Instant,
    ) -> Option<PlaceForRate> {
        let group = self.group(rate, now);
        if group.ready_at() <= now && group.line.range(..ticket).next().is_none() {
            return None;
        }
        group.line.insert(ticket, endpoint.clone());
        Some(PlaceForRate { group: rate.group.clone(), ticket })
    }

    pub fn leave_line(&mut self, place: &PlaceForRate) {
        if let Some(group) = self.0.get_mut(&place.group) {
            group.line.remove(&place.ticket);
        }
    }

    pub fn use_turn(&mut self, rate: &SharedRate, request: Option<u64>, now: Instant) {
        let group = self.group(rate, now);
        let earliest = now.checked_sub(TIMER_SLACK).unwrap_or(now);
        group.next_turn = group.next_turn.max(earliest) + rate.spacing;
        group.last_request = request;
    }

    /// For a request that was not made. An earlier turn is lost, or requests would bunch up.
    pub fn give_turn_back(&mut self, rate: &SharedRate, request: u64, now: Instant) {
        let group = self.group(rate, now);
        if group.last_request.take_if(|last| *last == request).is_some() {
            group.next_turn = group.next_turn.checked_sub(rate.spacing).unwrap_or(now);
        }
    }

    /// For a request that has no lane, such as a probe. It goes ahead of the line.
    pub fn take_next_turn(&mut self, rate: &SharedRate, now: Instant) -> bool {
        let is_near = self.group(rate, now).ready_at() <= now + rate.spacing;
        if is_near {
            self.use_turn(rate, None, now);
        }
        is_near
    }

    pub fn hold(&mut self, rate: &SharedRate, span: Duration, now: Instant) {
        let group = self.group(rate, now);
        group.held_until = group.held_until.max(now + span);
    }

    /// The lane whose turn is next, and when that is.
    pub fn first_in_line(&self, group: &str) -> Option<(Arc<str>, Instant)> {
        let group = self.0.get(group)?;
        Some((group.line.first_key_value()?.1.clone(), group.ready_at()))
    }

    /// Until all that are in line have had a turn.
    pub fn expected_wait(&self, rate: &SharedRate, now: Instant) -> Duration {
        self.0.get(&rate.group).map_or(Duration::ZERO, |group| {
            group.ready_at().saturating_duration_since(now) + rate.spacing * group.line.len() as u32
        })
    }
}
