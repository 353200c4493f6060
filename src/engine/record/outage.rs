//! The transactions about an endpoint that keeps failing: its events, and its probes.

use std::sync::Arc;

use super::{Committed, EngineTransaction};
use crate::delivery::diagnosis::diagnose;
use crate::delivery::endpoint_events::{EventSubject, Outage};
use crate::delivery::{self, Admission, Reason, Status, Verdict};
use crate::endpoint::Endpoint;
use crate::engine::intake::routing;
use crate::engine::send::attempt::Attempt;
use crate::event::Event;
use crate::store::{Result, StoredDelivery};

impl EngineTransaction<'_, '_> {
    /// For a counted attempt. A test can end an outage, and cannot begin one.
    pub(super) fn update_outage(
        &mut self,
        endpoint: &Endpoint,
        row: &StoredDelivery,
        attempt: &Attempt,
    ) -> Result<()> {
        let now = self.log.now;
        let about =
            EventSubject { endpoint: &endpoint.name, server_id: endpoint.server_id.as_deref() };
        let before = self.log.outage(&endpoint.name)?;
        if row.state.status == Status::Delivered {
            let Some(outage) = before else { return Ok(()) };
            self.log.end_outage(&endpoint.name)?;
            if row.state.one_shot {
                // Its lane has not seen this reply, and may be holding its backlog.
                self.log.request_backlog_scan();
            }
            if outage.is_announced {
                self.queue_event(about.recovered(routing::new_event_id(), outage, now), endpoint)?;
            }
            return Ok(());
        }
        let outage = Outage::after_failure(before, now, self.settings.config.alerts.failing_after);
        // A rejection blames the event and not the endpoint, and a player could provoke one.
        if row.state.one_shot || attempt.verdict == Verdict::Rejected || before == Some(outage) {
            return Ok(());
        }
        self.log.save_outage(&endpoint.name, outage)?;
        if outage.is_announced {
            let diagnosis = diagnose(row.state.status, None, Some(&attempt.detail));
            self.queue_event(
                about.failing(routing::new_event_id(), outage, diagnosis.as_ref(), now),
                endpoint,
            )?;
        }
        Ok(())
    }

    fn queue_event(&mut self, event: Event, about: &Endpoint) -> Result<()> {
        let mut deliveries = routing::deliveries(&self.settings.config, &Arc::new(event));
        deliveries.retain(|delivery| delivery.endpoint.as_ref() != Some(&about.name));
        // A test commits without the `Committer`, so the lanes would not hear of these.
        if !deliveries.is_empty() {
            self.log.request_backlog_scan();
        }
        self.add_to_backlogs(deliveries)
    }

    /// Starts the oldest delivery of an endpoint that is paused automatically.
    pub fn begin_probe(&mut self, endpoint: &str) -> Result<Option<Committed>> {
        let Some(head) = self.log.head_of_backlog(Some(endpoint))? else { return Ok(None) };
        let oldest = self.log.oldest(&head)?;
        if !self.log.is_paused_automatically(endpoint)? {
            return Ok(None);
        }
        let admission = match self.admission(&oldest.row.delivery, &Admission::Open)? {
            Admission::Wait(Reason::Paused) => Admission::Open,
            other => other,
        };
        let committed = self.update(&oldest.row, self.admit_from_backlog(&oldest, &admission))?;
        Ok((admission == Admission::Open).then_some(committed))
    }

    /// Returns whether that has resumed the endpoint.
    pub fn settle_probe(
        &mut self,
        endpoint: &str,
        begun: &Committed,
        attempt: &Attempt,
    ) -> Result<bool> {
        // A rejection is an answer, so it also shows that the receiver is back.
        if matches!(attempt.verdict, Verdict::Delivered(_) | Verdict::Rejected) {
            self.settle(begun, attempt)?;
            self.log.request_backlog_scan();
            return self.log.end_automatic_pause(endpoint);
        }
        if let Some(row) =
            self.log.refresh(&begun.row)?.filter(|row| row.state.status == Status::Sending)
        {
            let row =
                self.update(&row, delivery::probe_failed(row.state, attempt.detail.clone()))?.row;
            let is_receivers_fault =
                attempt.verdict != Verdict::NoReply(delivery::FailureCause::Local);
            if let Some(endpoint) =
                begun.settings.endpoint(&row.delivery).filter(|_| is_receivers_fault)
            {
                self.update_outage(endpoint, &row, attempt)?;
            }
        }
        Ok(false)
    }
}
