//! The transactions about an endpoint that keeps failing: the events that announce it.

mod queries;

use std::sync::Arc;

use crate::delivery::diagnosis::diagnose;
use crate::delivery::endpoint_events::{EventSubject, Outage};
use crate::delivery::{Status, Verdict};
use crate::endpoint::Endpoint;
use crate::engine::intake::routing;
use crate::engine::record::EngineTransaction;
use crate::engine::send::attempt::Attempt;
use crate::event::Event;
use crate::store::{Result, StoredDelivery};

impl EngineTransaction<'_, '_> {
    /// For a result that says something of the receiver. A test can end an outage, and cannot begin one.
    pub fn update_outage(
        &mut self,
        endpoint: &Endpoint,
        row: &StoredDelivery,
        attempt: &Attempt,
    ) -> Result<()> {
        if attempt.verdict == Verdict::Suspect {
            return Ok(());
        }
        let now = self.log.now;
        let about =
            EventSubject { endpoint: &endpoint.name, server_id: endpoint.server_id.as_deref() };
        let before = self.log.outage(&endpoint.name)?;
        if row.state.status == Status::Delivered {
            let Some(outage) = before else { return Ok(()) };
            self.log.end_outage(&endpoint.name)?;
            if row.state.one_shot {
                // Its lane has not seen this reply, and may be holding its backlog. A scan tells it.
                self.log.request_backlog_scan();
            }
            if outage.is_announced {
                let owed = self.log.owed_to(endpoint)?.owed;
                let event = about.recovered(routing::new_event_id(), outage, owed, now);
                self.queue_event(event, endpoint)?;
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
        self.add_to_backlogs(deliveries)
    }
}
