//! What readers get. The field names are released.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::delivery::diagnosis::{Code, Diagnosis, diagnose};
use crate::delivery::{AttemptDetail, DeliveryId, PauseCause, Reason, Status};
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

/// A row of the view `delivery_log`.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct DeliveryRecord {
    #[serde(skip)]
    pub seq: i64,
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
}

/// A row of the view `attempt_log`.
#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct AttemptRecord {
    #[serde(skip)]
    pub seq: i64,
    #[serde(skip)]
    pub username: Option<String>,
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
    #[serde(skip)]
    pub run: u32,
    #[serde(skip)]
    pub detail: AttemptDetail,
}

/// One delivery, all that happened to it, and what to try.
#[derive(Debug, Serialize, utoipa::ToSchema)]
pub struct DeliveryHistory {
    #[serde(flatten)]
    pub delivery: DeliveryRecord,
    pub run: u32,
    pub duplicates: u32,
    pub replayable: bool,
    /// The event's data, or the message as it came if it has no endpoint.
    pub body: String,
    pub history: Vec<AttemptRecord>,
    /// The URL of the last request that failed, with whatever may be a secret masked.
    pub url: Option<String>,
    pub diagnosis: Option<Diagnosis>,
    /// For the operator.
    pub advice: Vec<String>,
    /// One for each optional field that was left out.
    pub warnings: Vec<String>,
    /// The lines of a `[[sources]]` table that would read a skipped message.
    pub suggested_source: Vec<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, utoipa::ToSchema)]
pub struct EndpointRecord {
    pub paused_by: Option<PauseCause>,
    pub consecutive_failures: u32,
    pub last_at: Option<Rfc3339>,
    pub last_status: Option<Status>,
    pub last_status_code: Option<u16>,
    #[serde(skip)]
    pub last_diagnosis: Option<Code>,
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

impl EndpointRecord {
    pub const SELECT: &str = "SELECT name, paused_by, consecutive_failures, last_at, last_status,
        last_status_code, last_diagnosis FROM endpoints";

    pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            paused_by: row.get(1)?,
            consecutive_failures: row.get(2)?,
            last_at: row.get::<_, Option<_>>(3)?.map(Rfc3339),
            last_status: row.get(4)?,
            last_status_code: row.get(5)?,
            last_diagnosis: row.get(6)?,
        })
    }
}

impl DeliveryRecord {
    pub const COLUMNS: &str =
        "d.seq, d.id, d.endpoint, d.event, d.event_id, d.username, d.status, d.reason,
        d.attempts, d.status_code, d.not_before, d.created_at, d.updated_at";

    pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            seq: row.get(0)?,
            id: row.get(1)?,
            endpoint: row.get(2)?,
            event: row.get(3)?,
            event_id: row.get(4)?,
            username: row.get(5)?,
            status: row.get(6)?,
            reason: row.get(7)?,
            attempts: row.get(8)?,
            status_code: row.get(9)?,
            next_attempt_at: row.get::<_, Option<_>>(10)?.map(Rfc3339),
            created_at: Rfc3339(row.get(11)?),
            updated_at: Rfc3339(row.get(12)?),
        })
    }
}

impl AttemptRecord {
    pub fn diagnosis(&self) -> Option<Diagnosis> {
        diagnose(self.status, self.reason, Some(&self.detail))
    }

    pub const COLUMNS: &str =
        "a.seq, d.username, a.at, d.id, d.endpoint, d.event, d.event_id, a.attempt, a.status,
        a.reason, a.status_code, a.duration_ms, a.response, a.error,
        a.run, a.cause, a.location, a.clock_skew_s, a.diagnosis, a.url";

    pub fn read(row: &rusqlite::Row<'_>) -> rusqlite::Result<Self> {
        Ok(Self {
            seq: row.get(0)?,
            username: row.get(1)?,
            at: Rfc3339(row.get(2)?),
            delivery_id: row.get(3)?,
            endpoint: row.get(4)?,
            event: row.get(5)?,
            event_id: row.get(6)?,
            attempt: row.get(7)?,
            status: row.get(8)?,
            reason: row.get(9)?,
            status_code: row.get(10)?,
            duration_ms: row.get(11)?,
            response: row.get(12)?,
            error: row.get(13)?,
            run: row.get(14)?,
            detail: AttemptDetail {
                status_code: row.get(10)?,
                duration_ms: row.get(11)?,
                response: row.get(12)?,
                error: row.get(13)?,
                cause: row.get(15)?,
                location: row.get(16)?,
                clock_skew_s: row.get(17)?,
                diagnosis: row.get(18)?,
                url: row.get(19)?,
            },
        })
    }
}
