//! How our types sit in SQLite's columns. Each wide type has one list of its columns, from which
//! both its SQL and its reading follow.

use std::ops::RangeFrom;
use std::sync::Arc;

use rusqlite::Row;
use rusqlite::types::{FromSql, FromSqlError, FromSqlResult, ToSql, ToSqlOutput, ValueRef};
use serde::{Deserialize, Serialize};

use crate::delivery::diagnosis::Code;
use crate::delivery::{
    AttemptDetail, AttemptEntry, Delivery, DeliveryId, FailureCause, PauseCause, Payload, Progress,
    Reason, State, Status,
};
use crate::event::{Event, EventLabels, MessageOrigin, RawMessage};
use crate::store::index::terms::SERVER_ID_KEY;
use crate::time::UnixMillis;

pub trait Columns: Sized {
    fn names() -> Vec<&'static str>;
    /// In the order of the names.
    fn values(&self) -> Vec<&dyn ToSql>;
    /// By place, since looking each name up would cost several microseconds for each row.
    fn read_at(row: &Row<'_>, places: &mut RangeFrom<usize>) -> rusqlite::Result<Self>;

    /// As [`Self::read_at`], but a field whose column is damaged keeps its value.
    fn read_what_is_whole(&mut self, row: &Row<'_>, places: &mut RangeFrom<usize>);

    /// For a row that starts with [`Self::select_list`].
    fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        Self::read_at(row, &mut (0..))
    }

    /// A name that says no other table is taken from `table`.
    fn select_list(table: &str) -> String {
        let qualified = |name: &str| match name {
            "d.server_id" => server_id_sql().to_owned(),
            _ if name.contains('.') => name.to_owned(),
            _ => format!("{table}.{name}"),
        };
        Self::names().into_iter().map(qualified).collect::<Vec<_>>().join(", ")
    }
}

/// The protocol of the delivery `d`. An older row has none, and nor has one whose endpoint was gone.
pub const PROTOCOL_SQL: &str = "ifnull(d.protocol, (SELECT protocol FROM names_of_servers
    WHERE name = d.endpoint AND server_id = ifnull(d.server_id,
        iif(d.origin IS NULL AND json_valid(CAST(d.body AS TEXT)), CAST(d.body AS TEXT) ->> 'server_id', NULL))))";

/// The server of the delivery `d`. A row from before format 3 may have it only in its event.
pub fn server_id_sql() -> &'static str {
    sql!("ifnull(d.server_id, stored_field(ifnull(d.origin, d.body), '{SERVER_ID_KEY}'))")
}

/// The condition of the index `deliveries_owed`, for the rows of `table`.
pub fn owed_or_in_doubt_sql(table: &str) -> String {
    let reasons = Reason::OWED.iter().chain([&Reason::InDoubt]).map(|reason| format!("'{reason}'"));
    let reasons = reasons.collect::<Vec<_>>().join(", ");
    format!(
        "({table}.status = 'failed' OR (({table}.status = 'exhausted' OR {table}.status = 'skipped')
            AND {table}.reason IN ({reasons})))
         AND NOT {table}.one_shot AND {table}.event IS NOT 'heart.test' AND NOT {table}.erased"
    )
}

pub fn owed_sql(table: &str) -> String {
    format!("{} AND {table}.reason IS NOT 'in_doubt'", owed_or_in_doubt_sql(table))
}

/// A field's column has its name, unless `= "name"` follows. `and` adds a field with columns of its own.
macro_rules! columns {
    ($type:ty { $($field:ident $(= $name:literal)?),* } $(and $inner:ident: $inner_type:ty)?) => {
        impl Columns for $type {
            fn names() -> Vec<&'static str> {
                [vec![$([$($name,)? stringify!($field)][0]),*] $(, <$inner_type>::names())?].concat()
            }

            fn values(&self) -> Vec<&dyn rusqlite::ToSql> {
                [rusqlite::params![$(self.$field),*] $(, &self.$inner.values())?].concat()
            }

            fn read_at(
                row: &rusqlite::Row<'_>,
                places: &mut std::ops::RangeFrom<usize>,
            ) -> rusqlite::Result<Self> {
                Ok(Self {
                    $($field: row.get(places.next().unwrap_or_default())?,)*
                    $($inner: Columns::read_at(row, places)?)?
                })
            }

            fn read_what_is_whole(&mut self, row: &rusqlite::Row<'_>, places: &mut std::ops::RangeFrom<usize>) {
                $(_ = row.get(places.next().unwrap_or_default()).map(|value| self.$field = value);)*
                $(self.$inner.read_what_is_whole(row, places);)?
            }
        }
    };
}

/// A statement that is formatted once.
macro_rules! sql {
    ($($arguments:tt)*) => {{
        static SQL: std::sync::OnceLock<String> = std::sync::OnceLock::new();
        SQL.get_or_init(|| format!($($arguments)*)).as_str()
    }};
}

/// Inserts a row with these columns, and with those of `rest`.
macro_rules! insert_row {
    ($sql:expr, $table:literal { $($name:ident: $value:expr),* } and $rest:expr => $type:ty) => {{
        let names = || [vec![$(stringify!($name)),*], <$type>::names()].concat();
        let marks = || vec!["?"; names().len()].join(", ");
        let text = sql!("INSERT INTO {} ({}) VALUES ({})", $table, names().join(", "), marks());
        $sql.prepare_cached(text)?.execute(&*[rusqlite::params![$($value),*], &$rest.values()].concat())
    }};
}

/// Selects what [`StoredDelivery::read`] reads, followed by the caller's clauses.
macro_rules! select_rows {
    ($clauses:literal) => {
        $crate::store::schema::columns::sql!("{} {}", StoredDelivery::select(), $clauses)
    };
}
pub(crate) use {columns, insert_row, select_rows, sql};

columns!(Progress { run, attempts, copy, not_before });
columns!(State {
    status, reason, confirmed, status_code, interruptions, duplicates, overdue_at, unusable_since,
    one_shot, redelivered, probed, offered_at, offer_ended_at, player_hash, erased
} and progress: Progress);
columns!(AttemptEntry { run, attempt, status, reason } and detail: AttemptDetail);
columns!(AttemptDetail {
    status_code,
    duration_ms,
    response,
    error,
    cause,
    location,
    clock_skew_s,
    diagnosis,
    url
});

/// A delivery as the log holds it.
#[derive(Clone, Debug)]
pub struct StoredDelivery {
    /// Its place in the log.
    pub seq: i64,
    pub delivery: Delivery,
    pub state: State,
}

impl StoredDelivery {
    pub fn select() -> String {
        let state = State::select_list("deliveries");
        format!("SELECT seq, id, endpoint, origin, body, server_id, {state} FROM deliveries")
    }

    /// A row whose event cannot be read comes back as [damaged](Delivery::is_damaged), so that it stops no other.
    pub fn read(row: &Row<'_>) -> rusqlite::Result<Self> {
        let seq = row.get(0)?;
        let whole = || {
            // With no status, nobody knows whether it has been sent.
            row.get::<_, Status>(6).ok()?;
            let origin = row.get_ref(3).ok()?.as_str_or_null().ok()?;
            let payload = payload(origin, row.get_ref(4).ok()?.as_bytes().ok()?).ok()?;
            Some(Delivery { id: row.get(1).ok()?, endpoint: row.get(2).ok()?, payload })
        };
        let mut state = State::NEW;
        state.read_what_is_whole(row, &mut (6..));
        Ok(Self { seq, delivery: whole().unwrap_or_else(|| what_is_left(row)), state })
    }
}

fn what_is_left(row: &Row<'_>) -> Delivery {
    let bytes = row.get_ref(4).ok().and_then(|body| body.as_bytes().ok()).unwrap_or_default();
    let raw = RawMessage { origin: MessageOrigin::new("", UnixMillis(0)), bytes: bytes.into() };
    let labels = EventLabels { server_id: row.get(5).ok(), ..EventLabels::default() };
    Delivery {
        id: row.get(1).unwrap_or_else(|_| DeliveryId::random()),
        endpoint: row.get(2).unwrap_or(Some("".into())),
        payload: Payload::Unrouted { raw: raw.into(), event: None, labels: Some(labels.into()) },
    }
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
