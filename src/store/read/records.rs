//! What readers get. The field names are released.

use rusqlite::types::{FromSql, FromSqlResult, ToSql, ToSqlOutput, ValueRef};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::delivery::diagnosis::{Code, Diagnosis, diagnose};
use crate::delivery::{AttemptDetail, DeliveryId, PauseCause, Reason, Status};
use crate::store::schema::columns::{Columns, columns};
use crate::time::UnixMillis;

/// A time that serialises as RFC 3339.
#[derive(Clone, Copy, Debug, PartialEq, Eq, utoipa::ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Rfc3339(pub UnixMillis);

impl<'de> Deserialize<'de> for Rfc3339 {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let time = UnixMillis::parse(&String::deserialize(deserializer)?);
        time.map(Self).ok_or_else(|| serde::de::Error::custom("not a time"))
    }
}

impl Serialize for Rfc3339 {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl FromSql for Rfc3339 {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        UnixMillis::column_result(value).map(Self)
    }
}

impl ToSql for Rfc3339 {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        self.0.to_sql()
    }
}

/// A row of the view `delivery_log`.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct DeliveryRecord {
    #[serde(skip)]
    pub seq: i64,
    #[serde(skip)]
    pub run: u32,
    pub id: DeliveryId,
    pub endpoint: Option<String>,
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub username: Option<String>,
    pub status: Status,
    pub reason: Option<Reason>,
    pub attempts: u32,
    pub status_code: Option<u16>,
    pub next_attempt_at: Option<Rfc3339>,
    pub created_at: Rfc3339,
    pub updated_at: Rfc3339,
    pub server_id: Option<String>,
    pub protocol: Option<String>,
}

/// A row of the view `attempt_log`.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct AttemptRecord {
    /// It only grows, and has gaps.
    pub seq: i64,
    pub at: Rfc3339,
    pub delivery_id: DeliveryId,
    pub endpoint: Option<String>,
    pub event: Option<String>,
    pub event_id: Option<String>,
    pub attempt: Option<u32>,
    pub status: Status,
    pub reason: Option<Reason>,
    pub status_code: Option<u16>,
    pub duration_ms: Option<u32>,
    pub response: Option<String>,
    pub error: Option<String>,
    pub server_id: Option<String>,
    pub protocol: Option<String>,
    pub run: u32,
    pub username: Option<String>,
    #[serde(rename = "diagnosis")]
    pub code: Option<Code>,
    #[serde(skip)]
    pub detail: AttemptDetail,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct EndpointRecord {
    pub paused_by: Option<PauseCause>,
    pub paused_at: Option<Rfc3339>,
    /// Who paused it, as the record of actions says that.
    pub pause_author: Option<String>,
    pub consecutive_failures: u32,
    /// The first failure since its last success.
    pub failing_since: Option<Rfc3339>,
    pub last_at: Option<Rfc3339>,
    pub last_status: Option<Status>,
    pub last_status_code: Option<u16>,
    #[serde(skip)]
    pub last_diagnosis: Option<Code>,
    #[serde(skip)]
    pub for_server: Option<String>,
}

/// An endpoint's latest results. One that has been pruned is `None`.
#[derive(Default)]
pub struct LastAttempts {
    /// The last that was no test. It may have been given up with no request.
    pub real: Option<AttemptRecord>,
    pub later_test: Option<AttemptRecord>,
}

/// Lines of the attempt log in one span of time, by status.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct ActivityBucket {
    pub at: Rfc3339,
    pub delivered: i64,
    pub failed: i64,
    pub exhausted: i64,
    pub skipped: i64,
}

columns!(EndpointRecord {
    paused_by,
    paused_at,
    pause_author,
    consecutive_failures,
    failing_since = "o.since",
    last_at,
    last_status,
    last_status_code,
    last_diagnosis,
    for_server
});
columns!(DeliveryRecord {
    seq, run, id, endpoint, event, event_id, username, status, reason, attempts, status_code,
    next_attempt_at = "not_before", created_at, updated_at,
    server_id = "d.server_id", protocol = "d.protocol"
});
// `d` is the attempt's delivery.
columns!(AttemptRecord {
    seq, at, run, attempt, status, reason, status_code, duration_ms, response, error,
    code = "diagnosis", delivery_id = "d.id", endpoint = "d.endpoint", event = "d.event", event_id = "d.event_id",
    username = "d.username", server_id = "d.server_id", protocol = "d.protocol"
} and detail: AttemptDetail);

impl AttemptRecord {
    pub fn diagnosis(&self) -> Option<Diagnosis> {
        diagnose(self.status, self.reason, Some(&self.detail))
    }
}
