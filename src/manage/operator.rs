//! What an operator can do, from the command line or the page. All of it goes through the log,
//! so it works with the daemon up or down.

use std::sync::Arc;

use crate::delivery::backlog::{self, ReplayRefusal};
use crate::delivery::{Delivery, DeliveryId, PauseCause, Reason, Status};
use crate::endpoint::Endpoint;
use crate::engine::CurrentSettings;
use crate::engine::intake::routing;
use crate::engine::record::{self, EngineTransaction};
use crate::engine::send::attempt;
use crate::error::Problem;
use crate::store::{Log, WritePriority};
use crate::time::UnixMillis;
use crate::transport::Reuse;

const REPLAYS_PER_COMMIT: usize = 256;

/// A delivery, and the status that it had when the operator chose it.
pub type ReplayChoice = (DeliveryId, Status);

#[derive(Default)]
pub struct Replayed {
    pub count: usize,
    pub refused: Vec<(DeliveryId, ReplayRefusal)>,
}

/// Puts the next run of each delivery that allows it into its backlog, where the daemon finds it.
pub async fn replay(log: &Log, chosen: &[ReplayChoice]) -> Replayed {
    let mut all = Replayed::default();
    for batch in chosen.chunks(REPLAYS_PER_COMMIT) {
        let replayed = replay_batch(log, batch.to_vec()).await;
        all.count += replayed.count;
        all.refused.extend(replayed.refused);
    }
    log.sync().await;
    all
}

async fn replay_batch(log: &Log, chosen: Vec<ReplayChoice>) -> Replayed {
    log.write(move |tx| {
        let mut replayed = Replayed::default();
        for (id, seen_as) in &chosen {
            let Some(row) = tx.find(*id)? else { continue };
            let endpoint = row.delivery.endpoint.as_ref();
            match backlog::replay(row.state) {
                Ok(_) if row.state.status == Status::Delivered && *seen_as != Status::Delivered => {
                    replayed.refused.push((*id, ReplayRefusal::DeliveredSince));
                }
                Ok(mut change) => {
                    if endpoint.is_some_and(|name| tx.paused().contains(name)) {
                        change.state.reason = Some(Reason::Paused);
                    }
                    tx.update(&row, &change)?;
                    replayed.count += 1;
                }
                Err(why) => replayed.refused.push((*id, why)),
            }
        }
        tx.request_backlog_scan();
        Ok(replayed)
    })
    .await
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

pub struct Tested {
    pub id: DeliveryId,
    /// As it was sent, with secrets masked.
    pub request: String,
}

/// One request now, whether or not the endpoint is verified or paused.
pub async fn test(
    log: &Log,
    settings: &CurrentSettings,
    endpoint: &Endpoint,
) -> Result<Tested, Problem> {
    if let Some(flaw) = &endpoint.flaw {
        return Err(Problem::new(
            format!("cannot test endpoints.{}: {flaw}", endpoint.name),
            "give it a usable url and secret",
        ));
    }
    let event = endpoint.protocol.test_event(
        endpoint.server_id.clone(),
        routing::new_event_id(),
        UnixMillis::now(),
    );
    let delivery = Delivery::routed(endpoint.name.clone(), Arc::new(event));
    let begin = move |tx: &mut EngineTransaction<'_, '_>| tx.begin_test(&delivery);
    let (begun, _) = record::commit(log, settings.clone(), WritePriority::Normal, begin).await;
    let id = begun.row.delivery.id;
    let mut request = String::new();
    let attempt =
        attempt::make(&begun.settings, &begun.row.delivery, Reuse::Never, Some(&mut request)).await;
    let settle = move |tx: &mut EngineTransaction<'_, '_>| tx.settle(&begun, &attempt);
    record::commit(log, settings.clone(), WritePriority::Normal, settle).await;
    log.flush().await;
    Ok(Tested { id, request })
}
