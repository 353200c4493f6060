//! Replays for both APIs: of one delivery, or of all that match, a part at a time.

use serde::Serialize;

use super::error::ApiError;
use crate::error::Problem;
use crate::manage::operator::{self, ReplayChoice};
use crate::store::{self, DeliveryRecord, Filter, Log, Reader};

/// One call replays no more than this, and says when more remain.
const MAX_REPLAYED: usize = 500;

#[derive(Serialize, utoipa::ToSchema)]
pub struct Replayed {
    replayed: usize,
    more: bool,
    /// The `cursor` of the next call.
    next: Option<String>,
}

pub struct Part {
    pub chosen: Vec<ReplayChoice>,
    next: Option<Cursor>,
}

/// How far a replay has come. It ends at what was the newest row when it began, so that it ends
/// also while new deliveries keep failing.
#[derive(Clone, Copy)]
pub struct Cursor {
    after: i64,
    last: i64,
}

impl Cursor {
    fn encode(self) -> String {
        format!("{:x}-{:x}", self.after, self.last)
    }

    pub fn parse(text: &str) -> Result<Self, ApiError> {
        let number = |digits| i64::from_str_radix(digits, 16).ok();
        let parse = |(after, last)| Some(Self { after: number(after)?, last: number(last)? });
        text.split_once('-').and_then(parse).ok_or_else(|| {
            ApiError::bad_request(
                "the cursor is not valid",
                "pass the `next` of the last reply, or no cursor",
            )
        })
    }
}

/// Oldest first.
pub fn next_part(reader: &Reader, filter: &Filter, cursor: Option<Cursor>) -> store::Result<Part> {
    let Cursor { after, last } = cursor.unwrap_or(Cursor { after: 0, last: reader.newest()? });
    let found = reader
        .replayable(filter, after)?
        .take_while(|found| !found.as_ref().is_ok_and(|found| found.seq > last));
    let mut found = found.take(MAX_REPLAYED + 1).collect::<store::Result<Vec<_>>>()?;
    let more = found.len() > MAX_REPLAYED;
    found.truncate(MAX_REPLAYED);
    let next = found.last().filter(|_| more).map(|found| Cursor { after: found.seq, last });
    Ok(Part { chosen: found.iter().map(|found| (found.id, found.status)).collect(), next })
}

pub async fn part(log: &Log, part: Part) -> Result<Replayed, ApiError> {
    let replayed = all(log, &part.chosen).await?.count;
    Ok(Replayed { replayed, more: part.next.is_some(), next: part.next.map(Cursor::encode) })
}

pub async fn one(log: &Log, delivery: &DeliveryRecord) -> Result<Replayed, ApiError> {
    let done = all(log, &[(delivery.id, delivery.status)]).await?;
    match (done.count, done.refused.first()) {
        (_, Some((id, why))) => {
            Err(ApiError::conflict(Problem::new(format!("cannot replay {id}"), why.to_string())))
        }
        (0, None) => Err(ApiError::no_such_delivery()),
        (replayed, None) => Ok(Replayed { replayed, more: false, next: None }),
    }
}

pub async fn all(log: &Log, chosen: &[ReplayChoice]) -> Result<operator::Replayed, ApiError> {
    let done =
        log.fault.or_fail(operator::replay(log, chosen)).await.map_err(ApiError::unavailable)?;
    tracing::info!(deliveries = done.count, "replayed through the API");
    Ok(done)
}
