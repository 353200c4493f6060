//! Publishes committed copies.

use futures_util::future::join_all;

use super::report;
use crate::audit::{Log, StoredDelivery, Transaction};
use crate::broker::{OutgoingMessage, OwnQueue, Publisher};
use crate::delivery::envelope::Envelope;
use crate::delivery::{CopyQueue, State, Transition, reentry};
use crate::time::UnixMillis;

/// Publishes the copy that `row` has committed to, and records the broker's answer.
pub async fn dispatch_one(
    log: &Log,
    publisher: &Publisher,
    row: &StoredDelivery,
    route: CopyQueue,
) -> Transition {
    let envelope = Envelope { progress: row.state.progress, delivery: row.delivery.clone() };
    let published = publisher
        .publish(OutgoingMessage::own(OwnQueue::CopyQueue(route), envelope.encode()))
        .await;
    let id = row.delivery.id;
    let copy = row.state.progress.copy;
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
    report::entries(&row.delivery, &step.entries);
    step
}

/// For rows that a replay, recall or rescue has committed.
pub async fn dispatch(log: &Log, publisher: &Publisher, rows: &[StoredDelivery]) {
    join_all(rows.iter().map(|row| dispatch_one(log, publisher, row, CopyQueue::Due))).await;
}
