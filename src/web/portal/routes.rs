//! The portal's API. `access` has found the owner. A missing right is reported before bad input.

use axum::body::Body;
use axum::extract::Path;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::views::{OwnersDelivery, OwnersEndpoint};
use crate::error::Refusal;
use crate::manage::deliveries::choice::Cursor;
use crate::manage::deliveries::replay::Replayed;
use crate::manage::owner::Owner;
use crate::registry::Right;
use crate::time::parse_bound;
use crate::web::error::ApiResult;
use crate::web::listing::{DeliveryPage, ListingQuery};
use crate::web::request::{self, Parameters, accept};

pub async fn endpoint(owner: Extension<Owner>) -> ApiResult<OwnersEndpoint> {
    let Owner { link, manager, claims, .. } = owner.0;
    let health = manager.health_of(link.endpoint.clone(), link.endpoint.created_at);
    let (view, diagnosis) = health.await?;
    let last_call = claims.last_call(link.endpoint.clone()).await?;
    Ok(Json(OwnersEndpoint::new(&link, &*manager.config()?, view, diagnosis, last_call)))
}

pub async fn deliveries(
    owner: Extension<Owner>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<DeliveryPage> {
    let listing = accept(listing)?;
    let Some(filter) = owner.own_deliveries(listing.filter()?) else {
        return Ok(Json(DeliveryPage::default()));
    };
    Ok(Json(owner.manager.read_log(move |reader| listing.deliveries(reader, &filter)).await?))
}

pub async fn delivery(owner: Extension<Owner>, id: Path<String>) -> ApiResult<OwnersDelivery> {
    Ok(Json(owner.history(id.0).await?.into()))
}

pub async fn replay_one(owner: Extension<Owner>, id: Path<String>) -> ApiResult<Replayed> {
    Ok(Json(owner.replay_one(id.0).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Since {
    since: String,
    cursor: Option<String>,
}

pub async fn replay_since(
    owner: Extension<Owner>,
    query: Parameters<Since>,
) -> ApiResult<Replayed> {
    owner.require(Right::Replay)?;
    let Since { since, cursor } = accept(query)?;
    let since =
        parse_bound(&since).map_err(|hint| Refusal::invalid("since", "is not a time", hint))?;
    Ok(Json(owner.replay_since(since, Cursor::parse(cursor.as_deref())?).await?))
}

pub async fn test(owner: Extension<Owner>) -> ApiResult<OwnersDelivery> {
    let tested = owner.test().await?;
    let mut delivery = OwnersDelivery::from(tested.history);
    delivery.request = Some(tested.request);
    Ok(Json(delivery))
}

pub async fn resume(owner: Extension<Owner>) -> ApiResult<Value> {
    owner.resume().await?;
    Ok(Json(json!({"paused": false})))
}

pub async fn edit(mut owner: Extension<Owner>, body: Body) -> ApiResult<OwnersEndpoint> {
    owner.require(Right::Edit)?;
    owner.edit(request::options(body).await?).await?;
    endpoint(owner).await
}

pub async fn rotate(owner: Extension<Owner>) -> ApiResult<Value> {
    Ok(Json(json!({"secret": owner.rotate().await?})))
}
