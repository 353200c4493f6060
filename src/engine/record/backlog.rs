//! The transactions that take deliveries out of a backlog, and those that put them back in.

use std::sync::Arc;
use std::time::Duration;

use super::{Committed, EngineTransaction};
use crate::delivery::scheduler::{BacklogLeft, MAX_LANE_WAIT};
use crate::delivery::{Admission, NextAction, Reason, Transition, admission, backlog};
use crate::store::{OldestInBacklog, Result};

/// One read stops after it has passed over this much, so that other transactions can run.
const MAX_BYTES_PASSED_OVER: usize = 128 << 10;

pub struct BacklogRead {
    /// The delivery that is now `sending`, and how long it has waited.
    pub found: Option<(Committed, Duration)>,
    /// Of that delivery, or of the one that was too large. Otherwise zero.
    pub size: usize,
    pub left: BacklogLeft,
    is_paused: bool,
}

impl EngineTransaction<'_, '_> {
    /// Starts the oldest delivery that can be sent, unless one over `max_size` is in the way. Those
    /// before it leave the backlog, for good or to wait for something else.
    pub fn read_backlog(&mut self, endpoint: &Arc<str>, max_size: usize) -> Result<BacklogRead> {
        let mut read =
            BacklogRead { found: None, size: 0, left: BacklogLeft::More, is_paused: false };
        let mut passed_over = 0;
        while read.found.is_none() && passed_over < MAX_BYTES_PASSED_OVER {
            let Some(head) = self.log.head_of_backlog(Some(endpoint))? else {
                read.left = BacklogLeft::Nothing;
                break;
            };
            if head.size > max_size {
                read.size = head.size;
                break;
            }
            let oldest = self.log.oldest(&head)?;
            // A replayed message that is yet to be routed may have to go before this one.
            if oldest.row.delivery.order_key().is_some() && self.reroute_one()? {
                passed_over += head.size;
                continue;
            }
            let Some(change) = self.decide_on_oldest(endpoint, &oldest)? else {
                read.is_paused = true;
                break;
            };
            let mut committed = self.apply(&oldest.row, change)?;
            committed.has_waited |= oldest.ready_at <= self.settings.in_force_since;
            if committed.next == NextAction::Send {
                read.found = Some((committed, self.log.now.since(oldest.ready_at)));
                read.size = head.size;
                read.left = if head.is_last { BacklogLeft::Nothing } else { BacklogLeft::More };
            }
            passed_over += head.size;
        }
        if read.left == BacklogLeft::Nothing {
            self.announce_backlog(endpoint, None)?;
        } else if read.found.as_ref().is_some_and(|(_, waited)| *waited > MAX_LANE_WAIT) {
            // It may have begun with no message that waited for its lane, as by a replay.
            self.announce_backlog(endpoint, Some(Reason::EndpointBusy))?;
        }
        Ok(read)
    }

    /// Empties part of the backlog of an endpoint that has no lane, as one that is gone or unusable.
    pub fn set_backlog_aside(&mut self, endpoint: &Arc<str>) -> Result<BacklogLeft> {
        if self.settings.lane_settings(endpoint).is_some() {
            self.effects.grown_backlogs.push(endpoint.clone());
            return Ok(BacklogLeft::Nothing);
        }
        let read = self.read_backlog(endpoint, usize::MAX)?;
        Ok(if read.is_paused { BacklogLeft::Nothing } else { read.left })
    }

    /// `None` while the endpoint is paused.
    fn decide_on_oldest(
        &mut self,
        endpoint: &str,
        oldest: &OldestInBacklog,
    ) -> Result<Option<Transition>> {
        let row = &oldest.row;
        let rules = self.rules(&row.delivery);
        // Silence is counted when a request ends, so up to one turn of it may predate this delivery.
        let turn = self.settings.endpoint(&row.delivery).map(|endpoint| endpoint.slowest_turn());
        let limit = backlog::max_silence(&rules) + turn.unwrap_or_default();
        Ok(match self.admission(&row.delivery, &Admission::Open)? {
            Admission::Wait(Reason::Paused) => None,
            Admission::Open if self.log.waited_in_silence(endpoint, oldest) >= limit => {
                Some(backlog::expire_for_silence(row.state, &rules))
            }
            admission => Some(self.admit_from_backlog(oldest, &admission)),
        })
    }

    /// A delivery that is older than the settings waits for an unusable endpoint, and is not skipped.
    pub fn admit_from_backlog(
        &self,
        oldest: &OldestInBacklog,
        admission: &Admission,
    ) -> Transition {
        let mut state = oldest.row.state;
        if oldest.ready_at <= self.settings.in_force_since {
            state.reason.get_or_insert(Reason::EndpointBusy);
        }
        admission::apply(state, admission, &self.rules(&oldest.row.delivery))
    }

    /// Wakes some deliveries that this endpoint can take again. Returns where to go on.
    pub fn wake_unusable(&mut self, endpoint: &str, after_seq: i64) -> Result<Option<i64>> {
        let mut rows = self.log.unusable(endpoint, after_seq)?;
        let last = rows.last().map(|row| row.seq);
        rows.retain(|row| !matches!(self.settings.admission(&row.delivery), Admission::Refuse(..)));
        self.wake(&rows)?;
        Ok(last)
    }
}
