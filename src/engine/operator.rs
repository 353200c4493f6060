//! What an operator can do, from the command line or the page. All of it goes through the log,
//! so it works with the daemon up or down.

use std::sync::Arc;

use super::{Settings, attempt, intake, record};
use crate::audit::{Log, PauseCause, Result, StoredDelivery, Transaction};
use crate::delivery::reentry::{self, ReplayRefusal};
use crate::delivery::{Delivery, DeliveryId, Status};
use crate::endpoint::Endpoint;
use crate::error::Problem;
use crate::time::UnixMillis;
use crate::transport::Reuse;

pub use super::reentry::dispatch;

/// A delivery, and the status that it had when the operator chose it.
pub type ReplayChoice = (DeliveryId, Status);

/// Commits the next run of each delivery that allows it. [`dispatch`] then starts them at once;
/// without that, the daemon's rescue does a few seconds later.
pub async fn replay(
    log: &Log,
    chosen: Vec<ReplayChoice>,
) -> (Vec<StoredDelivery>, Vec<(DeliveryId, ReplayRefusal)>) {
    let start_runs = move |tx: &mut Transaction<'_>| -> Result<_> {
        let mut replayed = Vec::new();
        let mut refused = Vec::new();
        for (id, seen_as) in &chosen {
            let Some(row) = tx.find(*id)? else { continue };
            match reentry::replay(row.state, tx.now) {
                Ok(_) if row.state.status == Status::Delivered && *seen_as != Status::Delivered => {
                    refused.push((*id, ReplayRefusal::DeliveredSince));
                }
                Ok(step) => replayed.push(tx.update(&row, &step)?),
                Err(why) => refused.push((*id, why)),
            }
        }
        Ok((replayed, refused))
    };
    let result = log.write(start_runs).await;
    log.sync().await;
    result
}

/// Returns false if it was that way already.
pub async fn set_paused(log: &Log, endpoint: &Endpoint, paused: bool) -> bool {
    let name = endpoint.name.clone();
    let changed = log
        .write(
            move |tx| if paused { tx.pause(&name, PauseCause::Operator) } else { tx.resume(&name) },
        )
        .await;
    log.sync().await;
    changed
}

/// One request now, whether or not the endpoint is verified or paused.
pub async fn test(
    log: &Log,
    settings: &Arc<Settings>,
    endpoint: &Endpoint,
) -> std::result::Result<DeliveryId, Problem> {
    if let Some(flaw) = &endpoint.flaw {
        return Err(Problem::new(
            format!("cannot test endpoints.{}: {flaw}", endpoint.name),
            "give it a usable url and secret",
        ));
    }
    let event = endpoint.protocol.test_event(
        endpoint.server_id.clone(),
        intake::new_event_id(),
        UnixMillis::now(),
    );
    let delivery = Delivery::routed(endpoint.name.clone(), Arc::new(event));
    let rules = settings.clone();
    let row = log.write(move |tx| record::begin_test(tx, &rules, &delivery)).await;
    let outcome = attempt::make(settings, &row.delivery, Reuse::Never).await;
    let rules = settings.clone();
    let progress = log.write(move |tx| record::settle(tx, &rules, &row, &outcome)).await;
    super::report::progress(&progress);
    log.sync().await;
    Ok(progress.row.delivery.id)
}
