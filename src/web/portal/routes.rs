//! The portal's API. `access` has found the link.

use std::time::Instant;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::require;
use super::limits::OwnerAction;
use super::state::PortalState;
use super::views::{OwnersDelivery, OwnersEndpoint, own_deliveries};
use crate::endpoint::url::{host_and_port, receiver_url};
use crate::error::Problem;
use crate::manage::operator;
use crate::mutex::locked;
use crate::registry::{Author, Document, Link, Refusal, Right};
use crate::store::{DeliveryHistory, Filter, Order};
use crate::time::parse_bound;
use crate::web::error::{ApiError, ApiResult};
use crate::web::listing::{DeliveryPage, ListingQuery};
use crate::web::replay::{self, Cursor, Replayed};
use crate::web::request::{self, Parameters, accept};

const REWARD_FORMS: [&str; 2] = ["mmolove-reward", "mmolove-reward-get"];

type Portal = State<PortalState>;

fn limit(
    portal: &PortalState,
    link: &Link,
    action: OwnerAction,
    count: usize,
) -> Result<(), ApiError> {
    locked(&portal.limits).take(&link.endpoint.name, action, count as u32, Instant::now()).map_err(
        |wait| {
            let problem = Problem::new(
                "that is too many in a short time",
                format!("try again in {} s", wait.as_secs() + 1),
            );
            let mut error = ApiError::new(StatusCode::TOO_MANY_REQUESTS, problem);
            error.retry_after_seconds = Some(wait.as_secs() + 1);
            error
        },
    )
}

pub async fn endpoint(
    State(portal): Portal,
    Extension(link): Extension<Link>,
) -> ApiResult<OwnersEndpoint> {
    let name = link.endpoint.name.clone();
    let (record, last) = portal
        .read(move |reader| Ok((reader.endpoint(&name)?, reader.last_diagnosis(&name)?)))
        .await?;
    Ok(Json(OwnersEndpoint::new(&link, &portal.settings.get().config, record, last)))
}

pub async fn deliveries(
    State(portal): Portal,
    Extension(link): Extension<Link>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<DeliveryPage> {
    let listing = accept(listing)?;
    let Some(filter) = own_deliveries(&link.endpoint, listing.filter()?) else {
        return Ok(Json(DeliveryPage::default()));
    };
    portal.read(move |reader| listing.deliveries(reader, &filter)).await.map(Json)
}

async fn own_history(
    portal: &PortalState,
    link: &Link,
    id: String,
) -> Result<DeliveryHistory, ApiError> {
    let filter =
        own_deliveries(&link.endpoint, Filter::default()).ok_or_else(ApiError::no_such_delivery)?;
    let found = portal.read(move |reader| {
        let Some(record) = reader.with_id(&id)?.filter(|record| record.endpoint == filter.endpoint)
        else {
            return Ok(None);
        };
        // The listing's own rule decides, so that the two cannot differ.
        let first = reader.deliveries(&filter, Order::After(record.seq - 1))?.next().transpose()?;
        if first.is_some_and(|first| first.seq == record.seq) {
            reader.history(record)
        } else {
            Ok(None)
        }
    });
    found.await?.ok_or_else(ApiError::no_such_delivery)
}

pub async fn delivery(
    State(portal): Portal,
    Extension(link): Extension<Link>,
    Path(id): Path<String>,
) -> ApiResult<OwnersDelivery> {
    Ok(Json(own_history(&portal, &link, id).await?.into()))
}

pub async fn replay_one(
    State(portal): Portal,
    Extension(link): Extension<Link>,
    Path(id): Path<String>,
) -> ApiResult<Replayed> {
    require(&link, Right::Replay)?;
    let history = own_history(&portal, &link, id).await?;
    if !history.replayable {
        return Err(ApiError::conflict(Problem::new(
            "this cannot be sent again",
            "it is a test, or it is being sent now",
        )));
    }
    limit(&portal, &link, OwnerAction::Replay, 1)?;
    let log = portal.log.clone();
    portal
        .on_daemons_thread(async move { replay::one(&log, &history.delivery).await })
        .await
        .map(Json)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Since {
    since: String,
    cursor: Option<String>,
}

pub async fn replay_since(
    State(portal): Portal,
    Extension(link): Extension<Link>,
    query: Parameters<Since>,
) -> ApiResult<Replayed> {
    require(&link, Right::Replay)?;
    let Since { since, cursor } = accept(query)?;
    let since =
        Some(parse_bound(&since).map_err(|hint| Refusal::invalid("since", "is not a time", hint))?);
    let cursor = cursor.as_deref().map(Cursor::parse).transpose()?;
    let filter = own_deliveries(&link.endpoint, Filter { since, ..Filter::default() })
        .ok_or_else(ApiError::no_such_delivery)?;
    limit(&portal, &link, OwnerAction::Replay, 1)?;
    let part = portal.read(move |reader| replay::next_part(reader, &filter, cursor)).await?;
    limit(&portal, &link, OwnerAction::ReplayedDelivery, part.chosen.len())?;
    let log = portal.log.clone();
    portal.on_daemons_thread(async move { replay::part(&log, part).await }).await.map(Json)
}

pub async fn test(
    State(portal): Portal,
    Extension(link): Extension<Link>,
) -> ApiResult<OwnersDelivery> {
    require(&link, Right::Test)?;
    limit(&portal, &link, OwnerAction::Test, 1)?;
    let PortalState { log, settings, .. } = portal.clone();
    let endpoint = link.endpoint.clone();
    let unusable = |_| {
        ApiError::conflict(Problem::new(
            "there is no usable URL or secret to test",
            "set both first",
        ))
    };
    let tested = portal
        .on_daemons_thread(async move {
            operator::test(&log, &settings, &endpoint).await.map_err(unusable)
        })
        .await?;
    let mut delivery =
        OwnersDelivery::from(own_history(&portal, &link, tested.id.to_string()).await?);
    delivery.request = Some(tested.request);
    Ok(Json(delivery))
}

pub async fn resume(State(portal): Portal, Extension(link): Extension<Link>) -> ApiResult<Value> {
    require(&link, Right::Replay)?;
    limit(&portal, &link, OwnerAction::Replay, 1)?;
    let log = portal.log.clone();
    let resuming = async move {
        let name = link.endpoint.name.clone();
        let resumed =
            log.write(move |tx| Ok(tx.is_paused_automatically(&name)? && tx.resume(&name)?)).await;
        log.sync().await;
        if resumed {
            return Ok(Json(json!({"paused": false})));
        }
        Err(ApiError::conflict(Problem::new(
            "deliveries were not paused automatically",
            "if the site has paused them, ask the site",
        )))
    };
    portal.on_daemons_thread(resuming).await
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Edit {
    url: Option<String>,
    protocol: Option<String>,
}

pub async fn edit(
    State(portal): Portal,
    Extension(mut link): Extension<Link>,
    body: Body,
) -> ApiResult<OwnersEndpoint> {
    require(&link, Right::Edit)?;
    let Edit { url, protocol } = request::options(body).await?;
    let current = link.endpoint.protocol.name;
    if protocol.as_deref().is_some_and(|new| {
        new != current && ![new, current].iter().all(|it| REWARD_FORMS.contains(it))
    }) {
        return Err(Refusal::invalid(
            "protocol",
            "can only change between the two forms of a reward",
            "ask the site",
        )
        .into());
    }
    if url.as_ref().is_some_and(|url| url.trim().is_empty()) {
        return Err(Refusal::invalid("url", "is blank", "give a whole URL").into());
    }
    let new_host = url
        .as_deref()
        .and_then(|url| receiver_url(url.trim(), link.endpoint.protocol.wire).ok())
        .map(|url| host_and_port(&url.0));
    if link.endpoint.values.get(&crate::endpoint::keys::HEADERS).is_some()
        && new_host.is_some_and(|host| *host != *link.endpoint.host)
    {
        return Err(Refusal::invalid(
            "url",
            "cannot move to another host, since the site sends headers of its own there",
            "ask the site",
        )
        .into());
    }
    limit(&portal, &link, OwnerAction::Edit, 1)?;
    let changes: Document = [("url", url), ("protocol", protocol)]
        .into_iter()
        .filter_map(|(key, value)| Some((key.to_owned(), value?.into())))
        .collect();
    let registry = portal.registry.clone();
    let name = link.endpoint.name.clone();
    portal
        .on_daemons_thread(async move {
            Ok(registry.edit(Author::Owner, move |editor| editor.patch(&name, changes)).await?)
        })
        .await?;
    link.endpoint = portal
        .settings
        .get()
        .config
        .endpoints
        .get(&link.endpoint.name)
        .cloned()
        .unwrap_or(link.endpoint);
    endpoint(State(portal), Extension(link)).await
}

pub async fn rotate(State(portal): Portal, Extension(link): Extension<Link>) -> ApiResult<Value> {
    require(&link, Right::Edit)?;
    limit(&portal, &link, OwnerAction::Edit, 1)?;
    let registry = portal.registry.clone();
    let rotating = async move {
        Ok(registry
            .edit(Author::Owner, move |editor| editor.rotate(&link.endpoint.name, None, None))
            .await?)
    };
    Ok(Json(json!({"secret": portal.on_daemons_thread(rotating).await?})))
}
