//! Publishes committed copies, and brings parked and lost deliveries back.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::sleep;

use super::{Daemon, logging};
use crate::audit::{Log, Result, Row, Tx};
use crate::broker::{Outgoing, OwnQueue, Publisher};
use crate::delivery::envelope::Envelope;
use crate::delivery::{Next, Route, State, Step, reentry};
use crate::time::Millis;

const RESCUE_EVERY: Duration = Duration::from_secs(2);
const MOST_RESCUED_AT_ONCE: usize = 256;

/// Publishes the copy that `row` has committed to, and records the broker's answer.
pub async fn dispatch_one(log: &Log, publisher: &Publisher, row: &Row, route: Route) -> Step {
    let envelope = Envelope { position: row.state.position, subject: row.subject.clone() };
    let published = publisher.publish(Outgoing::own(OwnQueue::Route(route), envelope.seal())).await;
    let (id, copy) = (row.subject.id, row.state.position.copy);
    let decide = move |state: State, now| match &published {
        Ok(_) => Step::stay(state.confirm(copy, route, now)),
        Err(problem) => reentry::refused(state, copy, &problem.what),
    };
    let step = decide(row.state, Millis::now());
    let record = move |tx: &mut Tx<'_>| match tx.find(id)? {
        Some(current) => tx.update(&current, &decide(current.state, tx.now)).map(drop),
        None => Ok(()),
    };
    log.write(record).await;
    logging::entries(&row.subject, &step.entries);
    step
}

/// For rows that a replay, recall or rescue has committed.
pub async fn dispatch(log: &Log, publisher: &Publisher, rows: &[Row]) {
    join_all(rows.iter().map(|row| dispatch_one(log, publisher, row, Route::Due))).await;
}

pub async fn recall_forever(daemon: Arc<Daemon>) {
    loop {
        daemon.connected().await;
        let wanted = daemon.traffic.wanted().await;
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
            daemon.traffic.recalled(&endpoint, recalled.iter().map(|row| row.subject.id), more);
            rows.extend(recalled);
        }
        dispatch(&daemon.log, &daemon.publisher, &rows).await;
    }
}

/// The recalled rows, and whether the endpoint may have more.
fn recall(
    tx: &mut Tx<'_>,
    endpoint: &Arc<str>,
    count: usize,
) -> Result<(Arc<str>, Vec<Row>, bool)> {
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
    let (connection, claims) = (daemon.connected().await, daemon.claims.clone());
    let overdue = daemon
        .log
        .write(move |tx| tx.overdue(1, |subject| claims.is_taken(subject.exclusion_key())))
        .await;
    !overdue.is_empty() && connection.depth(&daemon.topology().name(OwnQueue::DUE)).await == Ok(0)
}

async fn rescue(daemon: &Daemon) {
    let (settings, claims) = (daemon.settings(), daemon.claims.clone());
    let replace_copies = move |tx: &mut Tx<'_>| {
        let lost =
            tx.overdue(MOST_RESCUED_AT_ONCE, |subject| claims.is_taken(subject.exclusion_key()))?;
        let rescue = |row: &Row| {
            let step = reentry::rescue(row.state, &settings.rules(&row.subject, tx.now));
            Ok((tx.update(row, &step)?, step))
        };
        lost.iter().map(rescue).collect::<Result<Vec<_>>>()
    };
    let mut rows = Vec::new();
    for (row, step) in daemon.log.write(replace_copies).await {
        logging::entries(&row.subject, &step.entries);
        daemon.metrics.observe(&step.entries);
        rows.extend((step.next != Next::Nothing).then_some(row));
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
