//! The events that an endpoint can take now that it is set up: those that were skipped, and those
//! that wait for an endpoint which its server no longer has.

use std::collections::HashSet;
use std::sync::Arc;

use super::choice::Purpose;
use crate::delivery::{Admission, Reason, Status};
use crate::endpoint::{Endpoint, Endpoints};
use crate::manage::manager::{Manager, Result};
use crate::store::{self, DeliveryRecord, Reader};
use crate::time::UnixMillis;

#[derive(serde::Serialize, serde::Deserialize)]
pub struct KeptEvents {
    pub replayable: usize,
    pub replayed: usize,
}

impl Manager {
    /// Counts them, and replays those that arrived at `since` or later.
    pub async fn offer_kept_events(
        &self,
        name: String,
        since: Option<UnixMillis>,
    ) -> Result<KeptEvents> {
        let endpoint = self.endpoint(&name)?;
        if since.is_some() {
            // Waits for a transaction that may still be skipping events under the old settings.
            self.commit(|_| Ok(())).await?;
        }
        let config = self.config()?;
        let kept = self.read_log(move |reader| find(reader, &config.endpoints, &endpoint)).await?;
        let is_chosen =
            |record: &&DeliveryRecord| since.is_some_and(|at| record.created_at.0 >= at);
        let chosen: Vec<_> = kept.iter().filter(is_chosen).map(Into::into).collect();
        let replayed =
            if chosen.is_empty() { 0 } else { self.change(Purpose::Replay, chosen).await?.count };
        Ok(KeptEvents { replayable: kept.len(), replayed })
    }
}

fn find(
    reader: &Reader,
    endpoints: &Endpoints,
    endpoint: &Endpoint,
) -> store::Result<Vec<DeliveryRecord>> {
    let is_it = |other: &&Arc<Endpoint>| other.name == endpoint.name;
    let mut kept = Vec::new();
    let mut events = HashSet::new();
    reader.skipped_or_waiting(endpoint.server_id.as_deref(), |record| {
        let has_its_name = record.endpoint.as_deref() == Some(&endpoint.name);
        let lacked_setup = matches!(
            record.reason,
            Some(Reason::NoEndpoint | Reason::NotConfigured | Reason::NotVerified)
        );
        if !lacked_setup && (has_its_name || record.status == Status::Skipped) {
            return Ok(());
        }
        let Some(row) = reader.row(record.seq)? else { return Ok(()) };
        let Some(event) = row.delivery.event() else { return Ok(()) };
        let can_reach_it = if has_its_name || record.endpoint.is_none() {
            endpoints.route(event).iter().any(is_it)
        } else {
            endpoints.receiver_of(&row.delivery).is_none()
                && endpoints.successors(event, record.protocol.as_deref()).iter().any(is_it)
                && !reader.has_delivery_to(&endpoint.name, event)?
        };
        // One event may have been kept twice, under two names.
        if can_reach_it
            && matches!(endpoint.admission(event), Admission::Open | Admission::Offer(_))
            && events.insert(event.duplicate_key().map(str::to_owned))
        {
            kept.push(record);
        }
        Ok(())
    })?;
    Ok(kept)
}
