//! The skipped events that an endpoint can take now that it is set up.

use std::sync::Arc;

use super::manager::{Manager, Result};
use crate::config::Config;
use crate::delivery::{Admission, Reason, Status};
use crate::endpoint::Endpoint;
use crate::store::{self, DeliveryRecord, Filter, Order, Reader};
use crate::time::UnixMillis;

impl Manager {
    pub async fn kept_for(
        &self,
        config: Arc<Config>,
        endpoint: Arc<Endpoint>,
    ) -> Result<Vec<DeliveryRecord>> {
        self.read_log(move |reader| find(reader, &config, &endpoint)).await
    }

    /// Replays those that arrived at `since` or later, and returns how many.
    pub async fn replay_kept(&self, kept: &[DeliveryRecord], since: UnixMillis) -> Result<usize> {
        let chosen = kept.iter().filter(|it| it.created_at.0 >= since).map(Into::into);
        Ok(self.replay(chosen.collect()).await?.count)
    }
}

fn find(
    reader: &Reader,
    config: &Config,
    endpoint: &Endpoint,
) -> store::Result<Vec<DeliveryRecord>> {
    let skipped = |reason| Filter {
        statuses: vec![Status::Skipped],
        reason: Some(reason),
        ..Filter::default()
    };
    let own = |reason| Filter { endpoint: Some(endpoint.name.to_string()), ..skipped(reason) };
    let of_server = Filter { server_id: endpoint.server_id.clone(), ..skipped(Reason::NoEndpoint) };
    let mut kept = Vec::new();
    for filter in [of_server, own(Reason::NotConfigured), own(Reason::NotVerified)] {
        for record in reader.deliveries(&filter, Order::After(0))? {
            let record = record?;
            let Some(row) = reader.row(record.seq)? else { continue };
            let Some(event) = row.delivery.event() else { continue };
            let is_for_another =
                row.delivery.endpoint.as_ref().is_some_and(|it| *it != endpoint.name);
            let is_routed = config.endpoints.route(event).iter().any(|it| it.name == endpoint.name);
            if is_routed && !is_for_another && endpoint.admission(event) == Admission::Open {
                kept.push(record);
            }
        }
    }
    Ok(kept)
}
