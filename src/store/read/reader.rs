//! Reads the log, with the daemon up or down, and with no more than read rights.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rusqlite::functions::FunctionFlags;
use rusqlite::{Connection, OptionalExtension};

use super::records::Rfc3339;
use super::search::Search;
use crate::delivery::diagnosis::{self, Diagnosis};
use crate::delivery::{DeliveryId, Reason, Status, backlog};
use crate::error::Problem;
use crate::event::{Event, normal_id};
use crate::store::index::ids;
use crate::store::index::summary::Table;
use crate::store::index::terms::{stored_extra, stored_field};
use crate::store::queue::backlog::endpoints_with_unusable;
use crate::store::schema::columns::{Columns, PROTOCOL_SQL, select_rows};
use crate::store::schema::file;
use crate::store::{
    ActivityBucket, AttemptRecord, BacklogNotice, DeliveryRecord, EndpointRecord, Error, Filter,
    LastAttempts, Order, Result, StoredDelivery,
};
use crate::time::UnixMillis;
use crate::{replica, text};

pub struct Reader {
    pub sql: Connection,
}

impl Reader {
    /// Refuses a log of too old a format, since migrating it takes the right to write.
    pub fn open(path: &Path) -> Result<Self> {
        let connection = file::open_to_read(path)?;
        if file::version(&connection)? < file::OLDEST_READABLE_FORMAT {
            return Err(Error::Older);
        }
        connection.create_scalar_function(
            "fold",
            1,
            FunctionFlags::SQLITE_DETERMINISTIC,
            |call| Ok(call.get_raw(0).as_str().ok().map(text::fold)),
        )?;
        connection.create_scalar_function(
            "stored_field",
            2,
            FunctionFlags::SQLITE_DETERMINISTIC,
            |call| {
                let [json, key] = [0, 1].map(|place| call.get_raw(place));
                Ok(stored_field(
                    json.as_bytes().unwrap_or_default(),
                    key.as_str().unwrap_or_default(),
                )
                .map(String::from))
            },
        )?;
        connection.create_scalar_function(
            "has_extra",
            2,
            FunctionFlags::SQLITE_DETERMINISTIC,
            |call| {
                let [json, field] =
                    [0, 1].map(|place| call.get_raw(place).as_bytes().unwrap_or_default());
                Ok(stored_extra(json).iter().any(|stored| stored.as_bytes() == field))
            },
        )?;
        Ok(Self { sql: connection })
    }

    pub fn generation(&self, prefix: &str) -> Result<Option<i64>> {
        crate::store::write::generation::read(&self.sql, prefix)
    }

    /// The start of a statement that selects attempts, as `a`.
    pub(super) fn select_attempts(&self) -> String {
        let columns = AttemptRecord::select_list("a");
        format!("SELECT {columns} FROM attempts a JOIN deliveries d ON d.seq = a.delivery")
    }

    /// Oldest first. With no `after`, only the newest, as a place to go on from.
    pub fn backlog_notices(&self, after: Option<i64>) -> Result<Vec<BacklogNotice>> {
        let mut select = self.sql.prepare(
            "SELECT seq, at, endpoint, began_as FROM backlog_notices
             WHERE seq > ifnull(?, (SELECT max(seq) - 1 FROM backlog_notices))",
        )?;
        let notices = select.query_map([after], |row| {
            let (seq, at, endpoint, began_as) = row.try_into()?;
            Ok(BacklogNotice { seq, at, endpoint, began_as })
        })?;
        Ok(notices.collect::<rusqlite::Result<_>>()?)
    }

    /// Opens the log for one query.
    pub fn with<T>(
        path: &Path,
        query: impl FnOnce(&Self) -> Result<T>,
    ) -> std::result::Result<T, Problem> {
        Self::open(path)
            .and_then(|reader| query(&reader))
            .map_err(|error| error.problem("read", path))
    }

    pub fn deliveries(&self, filter: &Filter, order: Order) -> Result<Search<'_, DeliveryRecord>> {
        Search::new(&self.sql, Table::Deliveries, filter, order)
    }

    pub fn attempts(&self, filter: &Filter, order: Order) -> Result<Search<'_, AttemptRecord>> {
        let search = Search::new(&self.sql, Table::Attempts, filter, order)?;
        // Until a standby has caught up, it may lack lines that are older than its newest.
        if matches!(order, Order::After(_)) && replica::is_partial(&self.sql)? {
            return Err(Error::Partial);
        }
        Ok(search)
    }

    /// `id` may be the start of one.
    pub fn with_id(&self, id: &str) -> Result<Option<DeliveryRecord>> {
        let columns = DeliveryRecord::select_list("d");
        let sql = format!("SELECT {columns} FROM deliveries d WHERE seq = ?");
        let seq = ids::seq_of_text(&self.sql, id)?;
        Ok(self.sql.query_row(&sql, [seq], DeliveryRecord::read).optional()?)
    }

    /// The delivery with this id, or else the deliveries of the event with this id.
    pub fn named(&self, id: &str) -> Result<Vec<DeliveryRecord>> {
        let id = id.trim();
        if let Some(delivery) = self.with_id(id)? {
            return Ok(vec![delivery]);
        }
        let of_event = |id: String| -> Result<Vec<_>> {
            self.deliveries(
                &Filter { event_id: Some(id), ..Filter::default() },
                Order::NEWEST_FIRST,
            )?
            .collect()
        };
        match (of_event(id.to_owned())?, normal_id(id.to_owned())) {
            (found, normal) if found.is_empty() && normal != id => of_event(normal),
            (found, _) => Ok(found),
        }
    }

    /// What a replay by filter takes, oldest first: exhausted and skipped deliveries, unless the filter
    /// asks for others by status or for the unconfirmed. Those in doubt or cancelled must be asked for by their reason.
    pub fn replayable(
        &self,
        filter: &Filter,
        after: i64,
    ) -> Result<impl Iterator<Item = Result<DeliveryRecord>>> {
        let given_up = [Status::Exhausted, Status::Skipped];
        let wanted = filter.wanted_statuses();
        let statuses = match wanted {
            [] if filter.reason == Some(Reason::Unconfirmed) => vec![Status::Delivered],
            [] => given_up.into(),
            _ => wanted.into(),
        };
        let asks_for_reason = filter.reason.is_some();
        let if_allowed = move |delivery: Result<DeliveryRecord>| {
            let delivery = delivery?;
            if matches!(delivery.reason, Some(Reason::InDoubt | Reason::Cancelled))
                && !asks_for_reason
            {
                return Ok(None);
            }
            Ok(self
                .row(delivery.seq)?
                .is_some_and(|row| backlog::replay(row.state).is_ok())
                .then_some(delivery))
        };
        Ok(self
            .deliveries(&Filter { statuses, ..filter.clone() }, Order::After(after))?
            .map(if_allowed)
            .filter_map(Result::transpose))
    }

    /// What a confirmation by filter takes, oldest first.
    pub fn unsure(
        &self,
        filter: &Filter,
        after: i64,
    ) -> Result<impl Iterator<Item = Result<DeliveryRecord>>> {
        let of_reason = |reason| {
            let is_wanted = filter.reason.is_none_or(|wanted| wanted == reason);
            let after = if is_wanted { after } else { self.newest()? };
            self.deliveries(&Filter { reason: Some(reason), ..filter.clone() }, Order::After(after))
        };
        let [mut in_doubt, mut unconfirmed] =
            [of_reason(Reason::InDoubt)?.peekable(), of_reason(Reason::Unconfirmed)?.peekable()];
        let older_of_both =
            std::iter::from_fn(move || match (in_doubt.peek(), unconfirmed.peek()) {
                (Some(Ok(one)), Some(Ok(other))) if other.seq < one.seq => unconfirmed.next(),
                _ => in_doubt.next().or_else(|| unconfirmed.next()),
            });
        let is_test = |it: &DeliveryRecord| it.event.as_deref() == Some("heart.test");
        Ok(older_of_both.filter(move |found| !found.as_ref().is_ok_and(is_test)))
    }

    /// What a cancellation by filter takes, oldest first. Those that have ended must be asked for by their reason.
    pub fn cancellable(
        &self,
        filter: &Filter,
        after: i64,
    ) -> Result<impl Iterator<Item = Result<DeliveryRecord>>> {
        let mut statuses = vec![Status::Pending, Status::Sending, Status::Failed];
        if filter.reason.is_some() {
            statuses.extend([Status::Exhausted, Status::Skipped]);
        }
        let wanted = filter.wanted_statuses();
        statuses.retain(|status| wanted.is_empty() || wanted.contains(status));
        // With no status, a search would take any.
        let after = if statuses.is_empty() { self.newest()? } else { after };
        let takes_ended = filter.reason.is_some();
        let if_allowed = move |delivery: Result<DeliveryRecord>| {
            let delivery = delivery?;
            let is_allowed = !delivery.status.is_terminal()
                || (takes_ended
                    && self
                        .row(delivery.seq)?
                        .is_some_and(|row| backlog::cancel(row.state).is_ok()));
            Ok(is_allowed.then_some(delivery))
        };
        let found = self.deliveries(&Filter { statuses, ..filter.clone() }, Order::After(after))?;
        Ok(found.map(if_allowed).filter_map(Result::transpose))
    }

    /// The endpoints for which deliveries wait because they cannot be used.
    pub fn endpoints_with_unusable(&self) -> Result<Vec<Arc<str>>> {
        endpoints_with_unusable(&self.sql)
    }

    /// A server's skipped and waiting deliveries, oldest first. With no server, all skipped ones.
    pub fn skipped_or_waiting(
        &self,
        server_id: Option<&str>,
        mut visit: impl FnMut(DeliveryRecord) -> Result<()>,
    ) -> Result<()> {
        if server_id.is_none() {
            let filter = Filter { statuses: vec![Status::Skipped], ..Filter::default() };
            return self.deliveries(&filter, Order::After(0))?.try_for_each(|found| visit(found?));
        }
        let columns = DeliveryRecord::select_list("d").replace("d.protocol", PROTOCOL_SQL);
        let mut select = self.sql.prepare_cached(&format!(
            "SELECT {columns} FROM deliveries d INDEXED BY deliveries_by_server WHERE server_id = ?
             AND (status = 'pending' OR status = 'failed' OR status = 'skipped') ORDER BY seq"
        ))?;
        select.query_map([server_id], DeliveryRecord::read)?.try_for_each(|found| visit(found?))
    }

    /// One that has been moved on to another endpoint does not count, and the newest may be missed.
    pub fn has_delivery_to(&self, endpoint: &str, event: &Event) -> Result<bool> {
        let usual = DeliveryId::of_event(Some(endpoint), event);
        for id in [usual, usual.after_handover(event.server_id.as_deref().unwrap_or_default())] {
            let Some(seq) = ids::indexed_seq_of(&self.sql, id)? else { return Ok(false) };
            if let Some(row) = self.row(seq)?
                && row.delivery.server_id() == event.server_id.as_deref()
            {
                return Ok(row.state.reason != Some(Reason::Rerouted));
            }
        }
        Ok(false)
    }

    /// The seq of the newest delivery.
    pub fn newest(&self) -> Result<i64> {
        Ok(self
            .sql
            .query_row("SELECT ifnull(max(seq), 0) FROM deliveries", [], |row| row.get(0))?)
    }

    pub fn row(&self, seq: i64) -> Result<Option<StoredDelivery>> {
        let sql = select_rows!("WHERE seq = ?");
        Ok(self.sql.prepare_cached(sql)?.query_row([seq], StoredDelivery::read).optional()?)
    }

    /// `None` when nothing is wrong.
    pub fn diagnosis_of(&self, delivery: &DeliveryRecord) -> Result<Option<Diagnosis>> {
        let sql = self.select_attempts()
            + " WHERE a.delivery = ? AND a.run = ? AND (a.reason IS NOT 'interrupted' OR a.reason = ?)
                ORDER BY a.seq DESC LIMIT 1";
        let values = (delivery.seq, delivery.run, delivery.reason);
        let last =
            self.sql.prepare_cached(&sql)?.query_row(values, AttemptRecord::read).optional()?;
        Ok(diagnosis::diagnose(
            delivery.status,
            delivery.reason,
            last.as_ref().map(|it| &it.detail),
        ))
    }

    pub fn count(&self, status: Status) -> Result<i64> {
        let sql = match status {
            Status::Sending => {
                "SELECT count(*) FROM deliveries WHERE status = ? AND status <> 'delivered'"
            }
            _ => "SELECT ifnull(sum(count), 0) FROM totals WHERE name = ?",
        };
        Ok(self.sql.prepare_cached(sql)?.query_row([status], |row| row.get(0))?)
    }

    pub fn oldest_unfinished(&self) -> Result<Option<UnixMillis>> {
        let sql = "SELECT min((SELECT created_at FROM deliveries WHERE status = column1 AND status <> 'delivered' ORDER BY seq LIMIT 1))
            FROM (VALUES ('pending'), ('sending'), ('failed'))";
        Ok(self.sql.query_row(sql, [], |row| row.get(0))?)
    }

    fn select_endpoints(&self) -> String {
        format!(
            "SELECT {}, name FROM endpoints e LEFT JOIN outages o ON o.endpoint = name",
            EndpointRecord::select_list("e")
        )
    }

    pub fn endpoints(&self) -> Result<BTreeMap<String, EndpointRecord>> {
        let mut all = self.sql.prepare(&self.select_endpoints())?;
        let name = EndpointRecord::names().len();
        let records = all.query_map([], |row| Ok((row.get(name)?, EndpointRecord::read(row)?)))?;
        Ok(records.collect::<rusqlite::Result<_>>()?)
    }

    pub fn endpoint(&self, name: &str) -> Result<EndpointRecord> {
        let sql = self.select_endpoints() + " WHERE name = ?";
        Ok(self.sql.query_row(&sql, [name], EndpointRecord::read).optional()?.unwrap_or_default())
    }

    pub fn last_attempts(&self, endpoint: &str) -> Result<LastAttempts> {
        let attempt_in = |column: &str| {
            let select = self.select_attempts();
            let sql =
                format!("{select} WHERE a.seq = (SELECT {column} FROM endpoints WHERE name = ?)");
            self.sql.query_row(&sql, [endpoint], AttemptRecord::read).optional()
        };
        // One transaction, so that a vote which ends in between is not taken for a test.
        let _snapshot = self.sql.unchecked_transaction()?;
        let real = attempt_in("last_real_attempt")?;
        let is_test = |last: &AttemptRecord| real.as_ref().is_none_or(|real| real.seq < last.seq);
        Ok(LastAttempts { later_test: attempt_in("last_attempt")?.filter(is_test), real })
    }

    /// The last `count` spans of `minutes` each, oldest first.
    pub fn activity(
        &self,
        minutes: i64,
        count: i64,
        now: UnixMillis,
    ) -> Result<Vec<ActivityBucket>> {
        let mut sums = self.sql.prepare(
            "SELECT ifnull(sum(count) FILTER (WHERE status = 'delivered'), 0), ifnull(sum(count) FILTER (WHERE status = 'failed'), 0),
                ifnull(sum(count) FILTER (WHERE status = 'exhausted'), 0), ifnull(sum(count) FILTER (WHERE status = 'skipped'), 0)
             FROM activity WHERE minute >= ? AND minute < ?",
        )?;
        let current = now.seconds() / 60 / minutes;
        let span = |index: i64| {
            let (delivered, failed, exhausted, skipped) =
                sums.query_row([index * minutes, (index + 1) * minutes], |row| row.try_into())?;
            Ok(ActivityBucket {
                at: Rfc3339(UnixMillis::from_seconds(index * minutes * 60)),
                delivered,
                failed,
                exhausted,
                skipped,
            })
        };
        (current - count + 1..=current).map(span).collect()
    }
}
