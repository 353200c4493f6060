//! Brings parked and lost deliveries back.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::sleep;

use super::reentry::dispatch;
use super::{Pipeline, Session, report};
use crate::audit::{Result, StoredDelivery, Transaction};
use crate::broker::OwnQueue;
use crate::delivery::{NextAction, reentry};

const RESCUE_EVERY: Duration = Duration::from_secs(2);
const MAX_RESCUED_AT_ONCE: usize = 256;

pub async fn recall_forever(pipeline: Arc<Pipeline>, session: Arc<Session>) {
    loop {
        session.connected().await;
        let wanted = pipeline.dispatcher.wanted().await;
        if pipeline.shutdown.has_begun() {
            return;
        }
        let mut rows = Vec::new();
        for (endpoint, recalled, more) in pipeline
            .log
            .write(move |tx| {
                wanted
                    .iter()
                    .map(|(endpoint, count)| recall(tx, endpoint, *count))
                    .collect::<Result<Vec<_>>>()
            })
            .await
        {
            pipeline.dispatcher.recalled(
                &endpoint,
                recalled.iter().map(|row| row.delivery.id),
                more,
            );
            rows.extend(recalled);
        }
        dispatch(&pipeline.log, &pipeline.publisher, &rows).await;
    }
}

/// The recalled rows, and whether the endpoint may have more.
fn recall(
    tx: &mut Transaction<'_>,
    endpoint: &Arc<str>,
    count: usize,
) -> Result<(Arc<str>, Vec<StoredDelivery>, bool)> {
    if tx.paused().contains(endpoint) {
        return Ok((endpoint.clone(), Vec::new(), true));
    }
    let parked = tx.parked(endpoint, count)?;
    let recalled = parked
        .iter()
        .map(|row| tx.update(row, &reentry::recall(row.state, tx.now)))
        .collect::<Result<_>>()?;
    Ok((endpoint.clone(), recalled, parked.len() == count))
}

pub async fn rescue_forever(pipeline: Arc<Pipeline>, session: Arc<Session>) {
    loop {
        sleep(RESCUE_EVERY).await;
        while !pipeline.shutdown.has_begun() && anything_is_lost(&pipeline, &session).await {
            rescue(&pipeline).await;
        }
    }
}

/// While the due queue has a backlog, an overdue copy may merely be in it.
async fn anything_is_lost(pipeline: &Pipeline, session: &Session) -> bool {
    let connection = session.connected().await;
    let claims = pipeline.claims.clone();
    let overdue = pipeline
        .log
        .write(move |tx| tx.overdue(1, |delivery| claims.is_taken(delivery.exclusion_key())))
        .await;
    !overdue.is_empty() && connection.depth(&session.layout().name(OwnQueue::DUE)).await == Ok(0)
}

async fn rescue(pipeline: &Pipeline) {
    let settings = pipeline.settings.get();
    let claims = pipeline.claims.clone();
    let replace_copies = move |tx: &mut Transaction<'_>| {
        let lost =
            tx.overdue(MAX_RESCUED_AT_ONCE, |delivery| claims.is_taken(delivery.exclusion_key()))?;
        let rescue = |row: &StoredDelivery| {
            let step = reentry::rescue(row.state, &settings.rules(&row.delivery, tx.now));
            Ok((tx.update(row, &step)?, step))
        };
        lost.iter().map(rescue).collect::<Result<Vec<_>>>()
    };
    let mut rows = Vec::new();
    for (row, step) in pipeline.log.write(replace_copies).await {
        report::entries(&row.delivery, &step.entries);
        pipeline.metrics.observe(&step.entries);
        rows.extend((step.next != NextAction::Nothing).then_some(row));
    }
    if !rows.is_empty() {
        tracing::warn!(
            deliveries = rows.len(),
            "rescuing deliveries whose copy did not come back from the broker"
        );
        pipeline.metrics.rescued.inc_by(rows.len() as u64);
        dispatch(&pipeline.log, &pipeline.publisher, &rows).await;
    }
}
