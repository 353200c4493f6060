//! The only SQL that adds or updates a delivery, and that adds to the attempt log.

use rusqlite::params;

use crate::delivery::{AttemptEntry, Delivery, DeliveryId, State, Transition};
use crate::store::index::summary::Table;
use crate::store::schema::columns::{self, Columns, insert_row, sql};
use crate::store::{Result, StoredDelivery, Transaction};

pub fn insert(
    log: &mut Transaction<'_>,
    delivery: &Delivery,
    protocol: Option<&str>,
    change: &Transition,
) -> Result<StoredDelivery> {
    let seq = log.next_seq(Table::Deliveries);
    let [event, event_id, username] = delivery.labels();
    let (sequence, stage) = place_in_order(delivery);
    let (origin, body) = columns::stored(&delivery.payload)?;
    let mark = change.state.is_in_backlog().then(|| log.silence_mark(delivery));
    insert_row!(log.sql, "deliveries" {
        seq: seq, id: delivery.id, endpoint: delivery.endpoint,
        server_id: delivery.server_id(), protocol: protocol,
        event: event, event_id: event_id, username: username, origin: origin, body: body,
        sequence: sequence, stage: stage, created_at: log.now, updated_at: log.now,
        ready_at: mark.map(|_| log.now), silence_mark: mark.unwrap_or(0)
    } and change.state => State)?;
    log.cache.ids.remember(log.sql, delivery.id, seq)?;
    log.count(&change.state, 1);
    let row = StoredDelivery { seq, delivery: delivery.clone(), state: change.state };
    add_attempts(log, row, change)
}

pub fn update(
    log: &mut Transaction<'_>,
    before: &StoredDelivery,
    delivery: &Delivery,
    protocol: Option<&str>,
    change: &Transition,
) -> Result<StoredDelivery> {
    let row = StoredDelivery { seq: before.seq, delivery: delivery.clone(), state: change.state };
    // Comparing events takes time, and mostly both are the same one.
    if !std::ptr::eq(&before.delivery, delivery) && before.delivery != *delivery {
        let [event, event_id, username] = delivery.labels();
        let (sequence, stage) = place_in_order(delivery);
        let (origin, body) = columns::stored(&delivery.payload)?;
        let rewrite = "UPDATE deliveries SET event = ?, event_id = ?, username = ?, server_id = ?,
            sequence = ?, stage = ?, origin = ?, body = ? WHERE seq = ?";
        let server_id = delivery.server_id();
        let values = (event, event_id, username, server_id, sequence, stage, origin, body, row.seq);
        log.sql.prepare_cached(rewrite)?.execute(values)?;
        log.cache.summaries.forget(log.sql, row.seq)?;
    }
    if row.state == before.state && change.entries.is_empty() {
        return Ok(row);
    }
    let update = sql!(
        "UPDATE deliveries SET {} = ?, updated_at = ?, ready_at = ifnull(?, ready_at),
         silence_mark = ifnull(?, silence_mark), protocol = ifnull(?, protocol) WHERE seq = ?",
        State::names().join(" = ?, ")
    );
    let is_same_run = before.state.progress.run == row.state.progress.run;
    let joins_backlog = row.state.is_in_backlog() && !(before.state.is_in_backlog() && is_same_run);
    let mark = joins_backlog.then(|| log.silence_mark(delivery));
    let ready_at = mark.map(|_| log.now);
    let values =
        [&row.state.values(), params![log.now, ready_at, mark, protocol, row.seq]].concat();
    log.sql.prepare_cached(update)?.execute(&*values)?;
    log.count(&before.state, -1);
    log.count(&row.state, 1);
    add_attempts(log, row, change)
}

fn place_in_order(delivery: &Delivery) -> (Option<DeliveryId>, Option<u8>) {
    delivery.sequence().map(|(sequence, stage)| (sequence, stage as u8)).unzip()
}

fn add_attempts(
    log: &mut Transaction<'_>,
    row: StoredDelivery,
    change: &Transition,
) -> Result<StoredDelivery> {
    for entry in &change.entries {
        let seq = log.next_seq(Table::Attempts);
        let mut line = entry.clone();
        line.detail.diagnosis = entry.diagnosis();
        insert_row!(log.sql, "attempts" {
            seq: seq, delivery: row.seq, at: log.now
        } and line => AttemptEntry)?;
        if change.is_about_endpoint {
            log.cache.health.observe(log.sql, log.now, &row, seq, entry)?;
        }
    }
    Ok(row)
}
