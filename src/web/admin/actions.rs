//! The routes that replay, pause, test and reload. `access` has checked the token.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::{AdminState, queries};
use crate::manage::{Reloaded, operator};
use crate::store::DeliveryHistory;
use crate::web::error::{ApiError, ApiResult};
use crate::web::listing::ListingQuery;
use crate::web::replay::{self, Cursor, Replayed};
use crate::web::request::{Parameters, accept};

/// Sends one delivery again.
#[utoipa::path(post, path = "/api/deliveries/{id}/replay", params(("id" = String, Path)), responses((status = 200, body = Replayed)))]
pub async fn replay_one(State(admin): State<AdminState>, id: Path<String>) -> ApiResult<Replayed> {
    let Json(history) = queries::delivery(State(admin.clone()), id).await?;
    replay::one(&admin.log, &history.delivery).await.map(Json)
}

/// Sends up to 500 matching deliveries again, the oldest first.
#[utoipa::path(post, path = "/api/replay", params(ListingQuery), responses((status = 200, body = Replayed)))]
pub async fn replay_matching(
    State(admin): State<AdminState>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<Replayed> {
    let listing = accept(listing)?;
    let filter = listing.filter_for_action()?;
    let cursor = listing.cursor.as_deref().map(Cursor::parse).transpose()?;
    let part = admin.read(move |reader| replay::next_part(reader, &filter, cursor)).await?;
    replay::part(&admin.log, part).await.map(Json)
}

#[derive(Serialize, ToSchema)]
pub struct PauseState {
    endpoint: String,
    paused: bool,
    changed: bool,
}

/// Keeps the endpoint's deliveries waiting, using no attempts.
#[utoipa::path(post, path = "/api/endpoints/{name}/pause", params(("name" = String, Path)), responses((status = 200, body = PauseState)))]
pub async fn pause(
    State(admin): State<AdminState>,
    Path(name): Path<String>,
) -> ApiResult<PauseState> {
    set_paused(&admin, name, true).await
}

/// Releases a paused endpoint's deliveries.
#[utoipa::path(post, path = "/api/endpoints/{name}/resume", params(("name" = String, Path)), responses((status = 200, body = PauseState)))]
pub async fn resume(
    State(admin): State<AdminState>,
    Path(name): Path<String>,
) -> ApiResult<PauseState> {
    set_paused(&admin, name, false).await
}

async fn set_paused(admin: &AdminState, name: String, paused: bool) -> ApiResult<PauseState> {
    let endpoint = admin.endpoint(&name)?;
    let log = &admin.log;
    let changed = log
        .fault
        .or_fail(operator::set_paused(log, &endpoint, paused))
        .await
        .map_err(ApiError::unavailable)?;
    tracing::info!(
        endpoint = name,
        "{} through the API",
        if paused { "paused" } else { "resumed" }
    );
    Ok(Json(PauseState { endpoint: name, paused, changed }))
}

/// Makes one test request now, and returns its delivery.
#[utoipa::path(post, path = "/api/endpoints/{name}/test", params(("name" = String, Path)), responses((status = 200, body = DeliveryHistory)))]
pub async fn test(
    State(admin): State<AdminState>,
    Path(name): Path<String>,
) -> ApiResult<DeliveryHistory> {
    let endpoint = admin.endpoint(&name)?;
    let AdminState { log, settings, .. } = admin.clone();
    // In a task, so that the result is logged even if the caller hangs up.
    let sending =
        tokio::spawn(
            async move { log.fault.or_fail(operator::test(&log, &settings, &endpoint)).await },
        );
    let tested = sending
        .await
        .map_err(|_| ApiError::no_such_delivery())?
        .map_err(ApiError::unavailable)?
        .map_err(ApiError::conflict)?;
    queries::delivery(State(admin), Path(tested.id.to_string())).await
}

/// Reads the config again. A bad one changes nothing, and gets 422.
#[utoipa::path(post, path = "/api/reload", responses((status = 200, body = Reloaded)))]
pub async fn reload(State(admin): State<AdminState>) -> ApiResult<Reloaded> {
    let reloaded = admin.monitor.reloader.reload().await;
    reloaded.map(Json).map_err(|problem| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, problem))
}
