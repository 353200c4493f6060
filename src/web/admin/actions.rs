//! The routes that replay, pause, test and reload. `access` has checked the token.

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::Serialize;
use utoipa::ToSchema;

use super::{AdminState, queries};
use crate::manage::replay::{Cursor, Replayed};
use crate::manage::{PauseChange, Reloaded};
use crate::store::DeliveryHistory;
use crate::web::error::{ApiError, ApiResult};
use crate::web::listing::ListingQuery;
use crate::web::request::{Parameters, accept};

/// Sends one delivery again.
#[utoipa::path(post, path = "/api/deliveries/{id}/replay", params(("id" = String, Path)), responses((status = 200, body = Replayed)))]
pub async fn replay_one(State(admin): State<AdminState>, id: Path<String>) -> ApiResult<Replayed> {
    let Json(history) = queries::delivery(State(admin.clone()), id).await?;
    Ok(Json(admin.manager.replay_one(&history.delivery).await?))
}

/// Sends up to 500 matching deliveries again, the oldest first.
#[utoipa::path(post, path = "/api/replay", params(ListingQuery), responses((status = 200, body = Replayed)))]
pub async fn replay_matching(
    State(admin): State<AdminState>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<Replayed> {
    let listing = accept(listing)?;
    let filter = listing.filter_for_action()?;
    let page = admin.manager.choose_page(filter, Cursor::parse(listing.cursor.as_deref())?).await?;
    Ok(Json(admin.manager.replay_page(page).await?))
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
    set_paused(&admin, name, PauseChange::Pause).await
}

/// Releases a paused endpoint's deliveries.
#[utoipa::path(post, path = "/api/endpoints/{name}/resume", params(("name" = String, Path)), responses((status = 200, body = PauseState)))]
pub async fn resume(
    State(admin): State<AdminState>,
    Path(name): Path<String>,
) -> ApiResult<PauseState> {
    set_paused(&admin, name, PauseChange::Resume).await
}

async fn set_paused(
    admin: &AdminState,
    name: String,
    change: PauseChange,
) -> ApiResult<PauseState> {
    let changed = admin.manager.change_pause(&name, change).await?;
    Ok(Json(PauseState { endpoint: name, paused: change == PauseChange::Pause, changed }))
}

/// Makes one test request now, and returns its delivery.
#[utoipa::path(post, path = "/api/endpoints/{name}/test", params(("name" = String, Path)), responses((status = 200, body = DeliveryHistory)))]
pub async fn test(
    State(admin): State<AdminState>,
    Path(name): Path<String>,
) -> ApiResult<DeliveryHistory> {
    Ok(Json(admin.manager.test(&name).await?.history))
}

/// Reads the config again. A bad one changes nothing, and gets 422.
#[utoipa::path(post, path = "/api/reload", responses((status = 200, body = Reloaded)))]
pub async fn reload(State(admin): State<AdminState>) -> ApiResult<Reloaded> {
    let reloaded = admin.monitor.reloader.reload().await;
    reloaded.map(Json).map_err(|problem| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, problem))
}
