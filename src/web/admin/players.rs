//! The routes that export and erase a player.

use axum::extract::Path;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::rights::Caller;
use crate::manage::deliveries::players::player;
use crate::store::{DeliveryHistory, Reader};
use crate::web::error::ApiResult;
use crate::web::request::{Parameters, accept};

const DELIVERIES_PER_PAGE: usize = 10_000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct PlayerQuery {
    /// An extra field, as `NAME=VALUE`.
    extra: Option<String>,
    server_id: Option<String>,
    /// For an export: the `next` of the call before.
    after: Option<i64>,
}

#[derive(Serialize, ToSchema)]
pub struct Export {
    deliveries: Vec<DeliveryHistory>,
    /// The `after` of the next page, if there are more than 10,000.
    next: Option<i64>,
}

#[derive(Serialize, ToSchema)]
pub struct Erased {
    erased: usize,
}

/// All that is kept about the player with exactly this name, in any letter case.
#[utoipa::path(get, path = "/api/players/{name}", tag = "players", params(("name" = String, Path), PlayerQuery), responses((status = 200, body = Export)))]
pub async fn export_by_name(
    caller: Extension<Caller>,
    Path(name): Path<String>,
    query: Parameters<PlayerQuery>,
) -> ApiResult<Export> {
    export(&caller, Some(name), accept(query)?).await
}

/// All that is kept about the player with this extra field.
#[utoipa::path(get, path = "/api/players", tag = "players", params(PlayerQuery), responses((status = 200, body = Export)))]
pub async fn export_by_extra(
    caller: Extension<Caller>,
    query: Parameters<PlayerQuery>,
) -> ApiResult<Export> {
    export(&caller, None, accept(query)?).await
}

/// Erases the player with exactly this name, in any letter case.
#[utoipa::path(delete, path = "/api/players/{name}", tag = "players", params(("name" = String, Path), PlayerQuery), responses((status = 200, body = Erased)))]
pub async fn erase_by_name(
    caller: Extension<Caller>,
    Path(name): Path<String>,
    query: Parameters<PlayerQuery>,
) -> ApiResult<Erased> {
    erase(&caller, Some(name), accept(query)?).await
}

/// Erases the player with this extra field.
#[utoipa::path(delete, path = "/api/players", tag = "players", params(PlayerQuery), responses((status = 200, body = Erased)))]
pub async fn erase_by_extra(
    caller: Extension<Caller>,
    query: Parameters<PlayerQuery>,
) -> ApiResult<Erased> {
    erase(&caller, None, accept(query)?).await
}

async fn export(caller: &Caller, name: Option<String>, query: PlayerQuery) -> ApiResult<Export> {
    let player = player(name, query.extra, query.server_id)?;
    let read = move |reader: &Reader| {
        let mut found = reader.deliveries_of(&player)?;
        found.retain(|delivery| Some(delivery.seq) > query.after);
        let next = (found.len() > DELIVERIES_PER_PAGE).then(|| found[DELIVERIES_PER_PAGE - 1].seq);
        let page = found.into_iter().take(DELIVERIES_PER_PAGE);
        let deliveries =
            page.filter_map(|it| reader.history(it).transpose()).collect::<Result<_, _>>()?;
        Ok(Export { deliveries, next })
    };
    let Export { deliveries, next } = caller.manager.read_log(read).await?;
    Ok(Json(Export {
        deliveries: deliveries.into_iter().map(|it| caller.view_of(it)).collect(),
        next,
    }))
}

async fn erase(caller: &Caller, name: Option<String>, query: PlayerQuery) -> ApiResult<Erased> {
    let player = player(name, query.extra, query.server_id)?;
    Ok(Json(Erased { erased: caller.manager.erase(player).await? }))
}
