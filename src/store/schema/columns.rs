//! How our types sit in SQLite's columns.

use std::sync::Arc;

use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ToSql, ToSqlOutput, Type, ValueRef};
use serde::{Deserialize, Serialize};

use crate::delivery::diagnosis::Code;
use crate::delivery::{
    Delivery, DeliveryId, FailureCause, PauseCause, Payload, Progress, Reason, State, Status,
};
use crate::event::{Event, EventLabels, MessageOrigin, RawMessage};
use crate::time::UnixMillis;

/// A delivery as the log holds it.
#[derive(Clone, Debug)]
pub struct StoredDelivery {
    /// Its place in the log.
    pub seq: i64,
    pub delivery: Delivery,
    pub state: State,
}

macro_rules! stored_as_text {
    ($($name:ty: $to_text:expr),*) => {$(
        impl ToSql for $name {
            fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
                Ok($to_text(self).into())
            }
        }

        impl FromSql for $name {
            fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
                value.as_str()?.parse().map_err(FromSqlError::other)
            }
        }
    )*};
}

stored_as_text!(Status: <&str>::from, Reason: <&str>::from, FailureCause: <&str>::from, Code: <&str>::from, PauseCause: <&str>::from, DeliveryId: DeliveryId::to_string);

impl ToSql for UnixMillis {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        Ok(self.0.into())
    }
}

impl FromSql for UnixMillis {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        value.as_i64().map(Self)
    }
}

/// Selects what [`row`] reads, followed by the caller's clauses.
macro_rules! select_rows {
    ($($clause:literal),*) => {
        concat!(
            "SELECT seq, id, endpoint, origin, body, status, reason, run, attempts, copy, not_before, confirmed,
                status_code, interruptions, duplicates, overdue_at, unusable_since, one_shot, redelivered FROM deliveries ",
            $($clause),*
        )
    };
}
pub(in crate::store) use select_rows;

pub fn row(row: &rusqlite::Row<'_>) -> rusqlite::Result<StoredDelivery> {
    let payload = payload(row.get_ref(3)?.as_str_or_null()?, row.get_ref(4)?.as_bytes()?);
    let payload = payload
        .map_err(|error| rusqlite::Error::FromSqlConversionFailure(4, Type::Blob, error.into()))?;
    Ok(StoredDelivery {
        seq: row.get(0)?,
        delivery: Delivery { id: row.get(1)?, endpoint: row.get(2)?, payload },
        state: state(row)?,
    })
}

/// Selects what [`state`] reads: the same columns, without the event.
pub const SELECT_STATE: &str =
    "SELECT seq, 0, 0, 0, 0, status, reason, run, attempts, copy, not_before, confirmed, status_code,
     interruptions, duplicates, overdue_at, unusable_since, one_shot, redelivered
     FROM deliveries WHERE seq = ? AND id = ?";

pub fn state(row: &rusqlite::Row<'_>) -> rusqlite::Result<State> {
    Ok(State {
        status: row.get(5)?,
        reason: row.get(6)?,
        progress: Progress {
            run: row.get(7)?,
            attempts: row.get(8)?,
            copy: row.get(9)?,
            not_before: row.get(10)?,
        },
        confirmed: row.get(11)?,
        status_code: row.get(12)?,
        interruptions: row.get(13)?,
        duplicates: row.get(14)?,
        overdue_at: row.get(15)?,
        unusable_since: row.get(16)?,
        one_shot: row.get(17)?,
        redelivered: row.get(18)?,
    })
}

/// The `origin` column.
#[derive(Serialize, Deserialize)]
struct Provenance {
    #[serde(flatten)]
    origin: MessageOrigin,
    event: Option<Arc<Event>>,
    #[serde(default)]
    labels: Option<Arc<EventLabels>>,
}

fn payload(origin: Option<&str>, body: &[u8]) -> serde_json::Result<Payload> {
    let Some(origin) = origin else { return serde_json::from_slice(body).map(Payload::Event) };
    let Provenance { origin, event, labels } = serde_json::from_str(origin)?;
    Ok(Payload::Unrouted {
        raw: Arc::new(RawMessage { origin, bytes: body.to_vec() }),
        event,
        labels,
    })
}

/// The `origin` and `body` columns.
pub fn stored(payload: &Payload) -> rusqlite::Result<(Option<String>, Vec<u8>)> {
    let columns = match payload {
        Payload::Event(event) => serde_json::to_vec(event).map(|body| (None, body)),
        Payload::Unrouted { raw, event, labels } => {
            let origin = serde_json::to_string(&Provenance {
                origin: raw.origin.clone(),
                event: event.clone(),
                labels: labels.clone(),
            });
            origin.map(|origin| (Some(origin), raw.bytes.clone()))
        }
    };
    columns.map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}
