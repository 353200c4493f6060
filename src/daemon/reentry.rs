//! Publishes committed copies, and brings parked and lost deliveries back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::{Daemon, logging};
use crate::audit::{Log, Result, StoredDelivery, Transaction};
use crate::broker::{OutgoingMessage, OwnQueue, Publisher};
use crate::delivery::envelope::Envelope;
use crate::delivery::{CopyQueue, NextAction, State, Transition, reentry};
use crate::time::UnixMillis;

const RESCUE_EVERY: Duration = Duration::from_secs(2);
const MAX_RESCUED_AT_ONCE: usize = 256;

/// Publishes the copy that `row` has committed to, and records the broker's answer.
pub async fn dispatch_one(
    log: &Log,
    publisher: &Publisher,
    row: &StoredDelivery,
    route: CopyQueue,
) -> Transition {
    let envelope = Envelope { position: row.state.position, delivery: row.delivery.clone() };
    let published = publisher
        .publish(OutgoingMessage::own(OwnQueue::CopyQueue(route), envelope.encode()))
        .await;
    let id = row.delivery.id;
    let copy = row.state.position.copy;
    let decide = move |state: State, now| match &published {
        Ok(_) => Transition::stay(state.confirm(copy, route, now)),
        Err(problem) => reentry::refused(state, copy, &problem.what),
    };
    let step = decide(row.state, UnixMillis::now());
    let record = move |tx: &mut Transaction<'_>| match tx.find(id)? {
        Some(current) => tx.update(&current, &decide(current.state, tx.now)).map(drop),
        None => Ok(()),
    };
    log.write(record).await;
    logging::entries(&row.delivery, &step.entries);
    step
}

/// For rows that a replay, recall or rescue has committed.
pub async fn dispatch(log: &Log, publisher: &Publisher, rows: &[StoredDelivery]) {
    join_all(rows.iter().map(|row| dispatch_one(log, publisher, row, CopyQueue::Due))).await;
}

pub async fn recall_forever(daemon: Arc<Daemon>) {
    loop {
        daemon.connected().await;
        let wanted = daemon.dispatcher.wanted().await;
        if !daemon.is_running() {
            return;
        }
        let mut rows = Vec::new();
        for (endpoint, recalled, more) in daemon
            .log
            .write(move |tx| {
                wanted
                    .iter()
                    .map(|(endpoint, count)| recall(tx, endpoint, *count))
                    .collect::<Result<Vec<_>>>()
            })
            .await
        {
            daemon.dispatcher.recalled(&endpoint, recalled.iter().map(|row| row.delivery.id), more);
            rows.extend(recalled);
        }
        dispatch(&daemon.log, &daemon.publisher, &rows).await;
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

pub async fn rescue_forever(daemon: Arc<Daemon>) {
    loop {
        sleep(RESCUE_EVERY).await;
        while daemon.is_running() && anything_is_lost(&daemon).await {
            rescue(&daemon).await;
        }
    }
}

/// While the due queue has a backlog, an overdue copy may merely be in it.
async fn anything_is_lost(daemon: &Daemon) -> bool {
    let connection = daemon.connected().await;
    let claims = daemon.claims.clone();
    let overdue = daemon
        .log
        .write(move |tx| tx.overdue(1, |delivery| claims.is_taken(delivery.exclusion_key())))
        .await;
    !overdue.is_empty() && connection.depth(&daemon.layout().name(OwnQueue::DUE)).await == Ok(0)
}

async fn rescue(daemon: &Daemon) {
    let settings = daemon.settings();
    let claims = daemon.claims.clone();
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
    for (row, step) in daemon.log.write(replace_copies).await {
        logging::entries(&row.delivery, &step.entries);
        daemon.metrics.observe(&step.entries);
        rows.extend((step.next != NextAction::Nothing).then_some(row));
    }
    if !rows.is_empty() {
        tracing::warn!(
            deliveries = rows.len(),
            "rescuing deliveries whose copy did not come back from the broker"
        );
        daemon.metrics.rescued.inc_by(rows.len() as u64);
        dispatch(&daemon.log, &daemon.publisher, &rows).await;
    }
}
