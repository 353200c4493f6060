//! The API's acting routes. `access` has checked the token.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde_json::{Value, json};

use super::AdminState;
use super::error::{ApiError, ApiResult};
use super::queries::{self, ListingQuery, Parameters, accept, bad_request, no_such_delivery};
use crate::audit::{self, DeliveryHistory};
use crate::engine::{Reloaded, operator};
use crate::error::Problem;

/// One call replays no more than this, and says when more remain.
const MAX_REPLAYED: usize = 500;

pub async fn replay_one(
    State(admin): State<AdminState>,
    Path(id): Path<String>,
) -> ApiResult<Value> {
    let Json(DeliveryHistory { delivery, .. }) =
        queries::delivery(State(admin.clone()), Path(id)).await?;
    match replay(&admin, vec![(delivery.id, delivery.status)]).await? {
        (_, Some(problem)) => Err(ApiError(StatusCode::CONFLICT, problem)),
        (0, None) => Err(no_such_delivery()),
        (replayed, None) => Ok(Json(json!({"replayed": replayed, "more": false}))),
    }
}

pub async fn replay_matching(
    State(admin): State<AdminState>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<Value> {
    let listing = accept(listing)?;
    let filter = listing.filter_for_action()?;
    let cursor = listing.cursor.as_deref().map(Cursor::parse).transpose()?;
    let (mut found, last) = admin
        .read(move |reader| {
            let Cursor { after, last } =
                cursor.unwrap_or(Cursor { after: 0, last: reader.newest()? });
            let found = reader
                .replayable(&filter, after)?
                .take_while(|found| !found.as_ref().is_ok_and(|found| found.seq > last))
                .take(MAX_REPLAYED + 1);
            Ok((found.collect::<audit::Result<Vec<_>>>()?, last))
        })
        .await?;
    let more = found.len() > MAX_REPLAYED;
    found.truncate(MAX_REPLAYED);
    let next =
        found.last().filter(|_| more).map(|found| Cursor { after: found.seq, last }.encode());
    let chosen = found.iter().map(|found| (found.id, found.status)).collect();
    Ok(Json(json!({"replayed": replay(&admin, chosen).await?.0, "more": more, "next": next})))
}

/// How far a replay has come. It ends at what was the newest row when it began, so that it ends
/// also while new deliveries keep failing.
#[derive(Clone, Copy)]
struct Cursor {
    after: i64,
    last: i64,
}

impl Cursor {
    fn encode(self) -> String {
        format!("{:x}-{:x}", self.after, self.last)
    }

    fn parse(text: &str) -> Result<Self, ApiError> {
        let number = |digits| i64::from_str_radix(digits, 16).ok();
        let parse = |(after, last)| Some(Self { after: number(after)?, last: number(last)? });
        text.split_once('-').and_then(parse).ok_or_else(|| {
            bad_request(
                "the cursor is not valid",
                "pass the `next` of the last reply, or no cursor",
            )
        })
    }
}

/// How many were replayed, and why the first of the others was not.
async fn replay(
    admin: &AdminState,
    ids: Vec<operator::ReplayChoice>,
) -> Result<(usize, Option<Problem>), ApiError> {
    let replaying = operator::replay(&admin.log, ids);
    let done = admin.log.fault.or_fail(replaying).await.map_err(ApiError::unavailable)?;
    tracing::info!(deliveries = done.count, "replayed from the admin listener");
    let refusal = done.refused.first();
    Ok((
        done.count,
        refusal.map(|(id, why)| Problem::new(format!("cannot replay {id}"), why.to_string())),
    ))
}

pub async fn pause(State(admin): State<AdminState>, Path(name): Path<String>) -> ApiResult<Value> {
    set_paused(&admin, &name, true).await
}

pub async fn resume(State(admin): State<AdminState>, Path(name): Path<String>) -> ApiResult<Value> {
    set_paused(&admin, &name, false).await
}

async fn set_paused(admin: &AdminState, name: &str, paused: bool) -> ApiResult<Value> {
    let settings = admin.settings.get();
    let log = &admin.log;
    let endpoint = settings
        .config
        .endpoints
        .find(name)
        .map_err(|problem| ApiError(StatusCode::NOT_FOUND, problem))?;
    let changed = log
        .fault
        .or_fail(operator::set_paused(log, endpoint, paused))
        .await
        .map_err(ApiError::unavailable)?;
    tracing::info!(
        endpoint = name,
        "{} from the admin listener",
        if paused { "paused" } else { "resumed" }
    );
    Ok(Json(json!({"endpoint": name, "paused": paused, "changed": changed})))
}

pub async fn test(
    State(admin): State<AdminState>,
    Path(name): Path<String>,
) -> ApiResult<DeliveryHistory> {
    let settings = admin.settings.get();
    let log = admin.log.clone();
    let endpoint = settings
        .config
        .endpoints
        .find(&name)
        .map_err(|problem| ApiError(StatusCode::NOT_FOUND, problem))?
        .clone();
    let settings = admin.settings.clone();
    // In a task, so that the result is logged even if the caller hangs up.
    let sending =
        tokio::spawn(
            async move { log.fault.or_fail(operator::test(&log, &settings, &endpoint)).await },
        );
    let id = sending
        .await
        .map_err(|_| no_such_delivery())?
        .map_err(ApiError::unavailable)?
        .map_err(|problem| ApiError(StatusCode::CONFLICT, problem))?;
    queries::delivery(State(admin), Path(id.to_string())).await
}

pub async fn reload(State(admin): State<AdminState>) -> ApiResult<Reloaded> {
    let reloaded = admin.monitor.reloader.reload().await;
    reloaded.map(Json).map_err(|problem| ApiError(StatusCode::UNPROCESSABLE_ENTITY, problem))
}
