//! The portal's API. `access` has found the owner. A missing right is reported before bad input.

use axum::body::Body;
use axum::extract::Path;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::headline::Standing;
use super::views::{OwnersDelivery, OwnersEndpoint};
use crate::error::Refusal;
use crate::manage::deliveries::choice::Cursor;
use crate::manage::deliveries::confirm::Confirmed;
use crate::manage::deliveries::replay::Replayed;
use crate::manage::owners::owner::{Batch, Missed, Owner};
use crate::registry::Right;
use crate::time::parse_bound;
use crate::web::error::ApiResult;
use crate::web::listing::{DeliveryPage, Listing, SeenRun};
use crate::web::request::{self, Parameters, accept};

pub async fn endpoint(owner: Extension<Owner>) -> ApiResult<OwnersEndpoint> {
    let endpoint = &owner.link.endpoint;
    let standing = Standing {
        health: owner.manager.health_of(endpoint.clone(), endpoint.created_at).await?,
        changed_at: owner.changed_at()?,
        last_call: owner.claims.last_call(endpoint.clone()).await?,
    };
    Ok(Json(OwnersEndpoint::new(&owner, &*owner.manager.config()?, standing)))
}

pub async fn deliveries(
    owner: Extension<Owner>,
    Listing { filter, paging, .. }: Listing,
) -> ApiResult<DeliveryPage> {
    let Some(filter) = owner.own_deliveries(filter) else {
        return Ok(Json(DeliveryPage::default()));
    };
    Ok(Json(owner.manager.read_log(move |reader| paging.deliveries(reader, &filter)).await?))
}

pub async fn delivery(owner: Extension<Owner>, id: Path<String>) -> ApiResult<OwnersDelivery> {
    Ok(Json(owner.history(id.0).await?.into()))
}

pub async fn replay_one(
    owner: Extension<Owner>,
    id: Path<String>,
    seen: Parameters<SeenRun>,
) -> ApiResult<Replayed> {
    owner.require(Right::Replay)?;
    Ok(Json(owner.replay_one(id.0, accept(seen)?.run).await?))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BatchQuery {
    since: Option<String>,
    until: Option<String>,
    only: Option<Missed>,
    cursor: Option<String>,
}

impl BatchQuery {
    fn read(self) -> Result<Batch, Refusal> {
        let time = |name, text: Option<String>| {
            let time = text.as_deref().map(parse_bound).transpose();
            time.map_err(|hint| Refusal::invalid(name, "is not a time", hint))
        };
        Ok(Batch {
            which: self.only.unwrap_or(Missed::All),
            since: time("since", self.since)?,
            until: time("until", self.until)?,
            cursor: Cursor::parse(self.cursor.as_deref())?,
        })
    }
}

pub async fn replay_missed(
    owner: Extension<Owner>,
    query: Parameters<BatchQuery>,
) -> ApiResult<Replayed> {
    owner.require(Right::Replay)?;
    let query = accept(query)?;
    if query.since.is_none() && query.only.is_none() {
        return Err(Refusal::invalid("since", "is missing", "give a time, or only=owed").into());
    }
    Ok(Json(owner.replay_missed(query.read()?).await?))
}

pub async fn confirm(
    owner: Extension<Owner>,
    query: Parameters<BatchQuery>,
) -> ApiResult<Confirmed> {
    owner.require(Right::Replay)?;
    Ok(Json(owner.confirm(accept(query)?.read()?).await?))
}

pub async fn test(owner: Extension<Owner>, body: Body) -> ApiResult<OwnersDelivery> {
    owner.require(Right::Test)?;
    let settings = request::document(body).await?;
    let tested = owner.test(Some(settings).filter(|it| !it.is_empty())).await?;
    let mut delivery = OwnersDelivery::from(owner.manager.history(tested.id.to_string()).await?);
    delivery.request = Some(tested.request);
    Ok(Json(delivery))
}

pub async fn resume(owner: Extension<Owner>) -> ApiResult<Value> {
    owner.resume().await?;
    Ok(Json(json!({"paused": false})))
}

pub async fn edit(mut owner: Extension<Owner>, body: Body) -> ApiResult<OwnersEndpoint> {
    owner.require(Right::Edit)?;
    let secret = owner.edit(request::document(body).await?).await?;
    let warning = owner.link.endpoint.warning_of_cache();
    let Json(mut edited) = endpoint(owner).await?;
    edited.warning = warning;
    edited.secret = secret;
    Ok(Json(edited))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rotation {
    secret: Option<String>,
}

pub async fn rotate(owner: Extension<Owner>, body: Body) -> ApiResult<Value> {
    owner.require(Right::Edit)?;
    let Rotation { secret } = request::options(body).await?;
    if secret.as_ref().is_some_and(|secret| secret.trim().is_empty()) {
        return Err(Refusal::invalid("secret", "is blank", "fill it in, or leave it out").into());
    }
    Ok(Json(json!({"secret": owner.rotate(secret).await?})))
}
