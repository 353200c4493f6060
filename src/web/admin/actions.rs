//! The routes that replay, cancel, confirm, pause, test and reload. `access` has checked the token.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Serialize;
use utoipa::ToSchema;

use super::AdminState;
use super::rights::Caller;
use crate::manage::deliveries::cancel::Cancelled;
use crate::manage::deliveries::choice::{Cursor, Page, Purpose};
use crate::manage::deliveries::confirm::Confirmed;
use crate::manage::deliveries::replay::Replayed;
use crate::manage::{PauseChange, Reloaded};
use crate::store::{DeliveryHistory, Filter};
use crate::web::error::{ApiError, ApiResult};
use crate::web::listing::{Listing, Paging, SeenRun};
use crate::web::request::{Parameters, accept};

/// Sends one delivery again, or those of one event that have not arrived.
#[utoipa::path(post, path = "/api/deliveries/{id}/replay", tag = "act", params(("id" = String, Path), SeenRun), responses((status = 200, body = Replayed)))]
pub async fn replay_one(
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
    seen: Parameters<SeenRun>,
) -> ApiResult<Replayed> {
    Ok(Json(caller.manager.replay_named(id, accept(seen)?.run).await?))
}

/// Sends up to 500 matching deliveries again, the oldest first.
#[utoipa::path(post, path = "/api/replay", tag = "act", params(Filter, Paging), responses((status = 200, body = Replayed)))]
pub async fn replay_matching(
    Extension(caller): Extension<Caller>,
    listing: Listing,
) -> ApiResult<Replayed> {
    let page = choose(&caller, Purpose::Replay, listing).await?;
    Ok(Json(caller.manager.replay_page(page).await?))
}

/// Ends one delivery that has not arrived, or those of one event.
#[utoipa::path(post, path = "/api/deliveries/{id}/cancel", tag = "act", params(("id" = String, Path)), responses((status = 200, body = Cancelled)))]
pub async fn cancel_one(
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> ApiResult<Cancelled> {
    Ok(Json(caller.manager.cancel_named(id).await?))
}

/// Ends up to 500 matching deliveries, the oldest first. It takes those that have ended only by `reason`.
#[utoipa::path(post, path = "/api/cancel", tag = "act", params(Filter, Paging), responses((status = 200, body = Cancelled)))]
pub async fn cancel_matching(
    Extension(caller): Extension<Caller>,
    listing: Listing,
) -> ApiResult<Cancelled> {
    let page = choose(&caller, Purpose::Cancel, listing).await?;
    Ok(Json(caller.manager.cancel_page(page).await?))
}

/// Says that up to 500 matching votes in doubt or unconfirmed did arrive, the oldest first.
#[utoipa::path(post, path = "/api/confirm", tag = "act", params(Filter, Paging), responses((status = 200, body = Confirmed)))]
pub async fn confirm_matching(
    Extension(caller): Extension<Caller>,
    listing: Listing,
) -> ApiResult<Confirmed> {
    let page = choose(&caller, Purpose::Confirm, listing).await?;
    Ok(Json(caller.manager.confirm_page(page).await?))
}

async fn choose(caller: &Caller, purpose: Purpose, listing: Listing) -> Result<Page, ApiError> {
    let cursor = Cursor::parse(listing.paging.cursor.as_deref())?;
    Ok(caller.manager.choose_page(purpose, listing.filter_for_action()?, cursor).await?)
}

#[derive(Serialize, ToSchema)]
pub struct PauseState {
    endpoint: String,
    paused: bool,
    changed: bool,
}

/// Keeps the endpoint's deliveries waiting, using no attempts.
#[utoipa::path(post, path = "/api/endpoints/{name}/pause", tag = "act", params(("name" = String, Path)), responses((status = 200, body = PauseState)))]
pub async fn pause(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> ApiResult<PauseState> {
    set_paused(&caller, name, PauseChange::Pause).await
}

/// Releases a paused endpoint's deliveries.
#[utoipa::path(post, path = "/api/endpoints/{name}/resume", tag = "act", params(("name" = String, Path)), responses((status = 200, body = PauseState)))]
pub async fn resume(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> ApiResult<PauseState> {
    set_paused(&caller, name, PauseChange::Resume).await
}

async fn set_paused(caller: &Caller, name: String, change: PauseChange) -> ApiResult<PauseState> {
    let changed = caller.manager.change_pause(name.clone(), change).await?;
    Ok(Json(PauseState { endpoint: name, paused: change == PauseChange::Pause, changed }))
}

/// Makes one test request now, and returns its delivery.
#[utoipa::path(post, path = "/api/endpoints/{name}/test", tag = "act", params(("name" = String, Path)), responses((status = 200, body = DeliveryHistory)))]
pub async fn test(
    Extension(caller): Extension<Caller>,
    Path(name): Path<String>,
) -> ApiResult<DeliveryHistory> {
    let tested = caller.manager.test(name).await?;
    Ok(Json(caller.view_of(caller.manager.history(tested.id.to_string()).await?)))
}

/// Reads the config again. A bad one changes nothing, and gets 422.
#[utoipa::path(post, path = "/api/reload", tag = "endpoints", responses((status = 200, body = Reloaded)))]
pub async fn reload(State(admin): State<AdminState>) -> ApiResult<Reloaded> {
    let reloaded = admin.monitor.reloader.reload().await;
    reloaded.map(Json).map_err(|problem| ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, problem))
}
