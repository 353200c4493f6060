//! The skipped events that an endpoint can take now that it is set up.

use super::operator::ReplayChoice;
use crate::config::Config;
use crate::delivery::{Admission, Reason, Status};
use crate::endpoint::Endpoint;
use crate::store::{Filter, Order, Reader, Result};
use crate::time::UnixMillis;

pub struct KeptEvent {
    pub choice: ReplayChoice,
    pub arrived_at: UnixMillis,
}

pub fn kept_for(reader: &Reader, config: &Config, endpoint: &Endpoint) -> Result<Vec<KeptEvent>> {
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
            let is_for_it = row
                .delivery
                .endpoint
                .as_ref()
                .is_none_or(|name| *name == endpoint.name)
                && config.endpoints.route(event).iter().any(|other| other.name == endpoint.name);
            if is_for_it && endpoint.admission(event) == Admission::Open {
                kept.push(KeptEvent {
                    choice: (record.id, record.status),
                    arrived_at: record.created_at.0,
                });
            }
        }
    }
    Ok(kept)
}

pub fn since(kept: &[KeptEvent], since: UnixMillis) -> Vec<ReplayChoice> {
    kept.iter().filter(|it| it.arrived_at >= since).map(|it| it.choice).collect()
}
