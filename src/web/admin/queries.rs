//! The routes that read the log and the daemon's state.

use axum::extract::{Path, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::AdminState;
use super::rights::Caller;
use crate::config::KeyRight;
use crate::delivery::diagnosis::Code;
use crate::error::Refusal;
use crate::manage::deliveries::replay::Forecast;
use crate::manage::overview::{EndpointView, NotOwed, Overview, Summary};
use crate::store::{
    ActionFilter, ActionRecord, ActivityBucket, AttemptRecord, DeliveryHistory, Filter, Grouping,
    ReportRow,
};
use crate::time::{UnixMillis, deserialize_bound};
use crate::web::error::{ApiError, ApiResult};
use crate::web::listing::{DEFAULT_LIMIT, DeliveryPage, Listing, Paging};
use crate::web::request::{Parameters, accept};

/// Whether the daemon runs.
#[utoipa::path(get, path = "/healthz", tag = "metrics", responses((status = 200, body = String)))]
pub async fn health() -> &'static str {
    "ok\n"
}

/// Whether it consumes every queue with no fault.
#[utoipa::path(get, path = "/readyz", tag = "metrics", responses((status = 200, body = String), (status = 503, body = String)))]
pub async fn readiness(State(admin): State<AdminState>) -> (StatusCode, String) {
    match admin.monitor.not_ready_reasons().as_slice() {
        [] => (StatusCode::OK, "ready\n".into()),
        reasons => (StatusCode::SERVICE_UNAVAILABLE, reasons.join("\n") + "\n"),
    }
}

/// Metrics for Prometheus.
#[utoipa::path(get, path = "/metrics", tag = "metrics", responses((status = 200, body = String)))]
pub async fn metrics(State(admin): State<AdminState>) -> impl IntoResponse {
    let text = admin.monitor.metrics().await;
    ([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], text)
}

/// Deliveries, the newest first.
#[utoipa::path(get, path = "/api/deliveries", tag = "read", params(Filter, Paging), responses((status = 200, body = DeliveryPage)))]
pub async fn deliveries(
    State(admin): State<AdminState>,
    Listing { filter, paging, .. }: Listing,
) -> ApiResult<DeliveryPage> {
    Ok(Json(admin.manager.read_log(move |reader| paging.deliveries(reader, &filter)).await?))
}

#[derive(Serialize, ToSchema)]
pub struct AttemptPage {
    attempts: Vec<AttemptRecord>,
    next: Option<i64>,
}

/// Attempts and skips: the newest first, or with `after` the oldest first.
#[utoipa::path(get, path = "/api/attempts", tag = "read", params(Filter, Paging), responses((status = 200, body = AttemptPage)))]
pub async fn attempts(
    State(admin): State<AdminState>,
    Listing { filter, paging, .. }: Listing,
) -> ApiResult<AttemptPage> {
    let (attempts, next) = admin
        .manager
        .read_log(move |reader| {
            paging.page(reader.attempts(&filter, paging.order())?, |record| record.seq)
        })
        .await?;
    Ok(Json(AttemptPage { attempts, next }))
}

/// One delivery, with its attempts and its diagnosis.
#[utoipa::path(get, path = "/api/deliveries/{id}", tag = "read", params(("id" = String, Path)), responses((status = 200, body = DeliveryHistory)))]
pub async fn delivery(
    Extension(caller): Extension<Caller>,
    Path(id): Path<String>,
) -> ApiResult<DeliveryHistory> {
    Ok(Json(caller.view_of(caller.manager.history(id).await?)))
}

#[derive(Serialize, ToSchema)]
pub struct DaemonStatus {
    version: &'static str,
    prefix: String,
    has_portal: bool,
    has_keys: bool,
    /// The one that this request has shown.
    key: Option<ShownKey>,
    #[serde(flatten)]
    summary: Summary,
}

#[derive(Serialize, ToSchema)]
pub struct ShownKey {
    name: String,
    rights: Vec<KeyRight>,
}

/// The daemon's state, the counts, and the failing endpoints by diagnosis.
#[utoipa::path(get, path = "/api/status", tag = "read", responses((status = 200, body = DaemonStatus)))]
pub async fn status(
    State(admin): State<AdminState>,
    Extension(caller): Extension<Caller>,
) -> ApiResult<DaemonStatus> {
    let summary = admin.monitor.overview().await.map_err(Refusal::unavailable)?.summary;
    Ok(Json(DaemonStatus {
        version: env!("CARGO_PKG_VERSION"),
        prefix: admin.monitor.session.layout().prefix.to_string(),
        has_portal: admin.portal.is_some(),
        has_keys: !admin.monitor.settings.get().config.admin_keys().is_empty(),
        key: caller
            .key()
            .map(|key| ShownKey { name: key.name.to_string(), rights: key.rights.clone() }),
        summary,
    }))
}

/// How many deliveries a replay with these filters would take, and which of them it could not send now.
#[utoipa::path(get, path = "/api/replayable", tag = "read", params(Filter, Paging), responses((status = 200, body = Forecast)))]
pub async fn replayable(State(admin): State<AdminState>, listing: Listing) -> ApiResult<Forecast> {
    Ok(Json(admin.manager.forecast_replay(listing.filter_for_action()?).await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct EndpointSearch {
    /// The whole name.
    name: Option<String>,
    /// A part of the name or of the server's id.
    search: Option<String>,
    #[param(inline)]
    diagnosis: Option<Code>,
    offset: Option<usize>,
    limit: Option<usize>,
}

#[derive(Serialize, ToSchema)]
pub struct ListedEndpoint {
    #[serde(flatten)]
    view: EndpointView,
    server_id: Option<String>,
    #[serde(flatten)]
    not_owed: NotOwed,
}

#[derive(Serialize, ToSchema)]
pub struct EndpointPage {
    endpoints: Vec<ListedEndpoint>,
    total: usize,
}

/// Each endpoint's health, the worst first.
#[utoipa::path(get, path = "/api/endpoints", tag = "read", params(EndpointSearch), responses((status = 200, body = EndpointPage)))]
pub async fn endpoints(
    State(admin): State<AdminState>,
    search: Parameters<EndpointSearch>,
) -> ApiResult<EndpointPage> {
    let EndpointSearch { name, search, diagnosis, offset, limit } = accept(search)?;
    let settings = admin.monitor.settings.get();
    let part = search.unwrap_or_default().to_lowercase();
    let page = admin.manager.read_log(move |reader| {
        let mut all = Overview::read(Some(reader), Some(&settings.config))?.endpoints;
        let endpoints = &settings.config.endpoints;
        let server_of = |name: &str| endpoints.get(name)?.server_id.as_ref();
        let has_part = |text: &String| text.to_lowercase().contains(&part);
        all.retain(|it| has_part(&it.name) || server_of(&it.name).is_some_and(has_part));
        all.retain(|it| name.as_ref().is_none_or(|name| *name == it.name));
        all.retain(|it| diagnosis.is_none() || it.diagnosis == diagnosis);
        let mut page = EndpointPage { endpoints: Vec::new(), total: all.len() };
        for mut view in
            all.into_iter().skip(offset.unwrap_or(0)).take(limit.unwrap_or(DEFAULT_LIMIT))
        {
            let Some(endpoint) = endpoints.get(&view.name) else { continue };
            let not_owed = view.count(reader, endpoint)?;
            page.endpoints.push(ListedEndpoint {
                view,
                server_id: endpoint.server_id.clone(),
                not_owed,
            });
        }
        Ok(page)
    });
    Ok(Json(page.await?))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Range {
    #[param(pattern = "^(1h|24h|7d|30d)$")]
    range: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Activity {
    bucket_seconds: i64,
    buckets: Vec<ActivityBucket>,
}

/// Attempts over time, by outcome.
#[utoipa::path(get, path = "/api/activity", tag = "read", params(Range), responses((status = 200, body = Activity)))]
pub async fn activity(
    State(admin): State<AdminState>,
    range: Parameters<Range>,
) -> ApiResult<Activity> {
    let (minutes, count) = match accept(range)?.range.as_deref().unwrap_or("24h") {
        "1h" => (1, 60),
        "24h" => (30, 48),
        "7d" => (180, 56),
        "30d" => (720, 60),
        other => {
            return Err(ApiError::bad_request(
                format!("{other:?} is not a range"),
                "use 1h, 24h, 7d or 30d",
            ));
        }
    };
    let buckets = admin
        .manager
        .read_log(move |reader| reader.activity(minutes, count, UnixMillis::now()))
        .await?;
    Ok(Json(Activity { bucket_seconds: minutes * 60, buckets }))
}

#[derive(Serialize, ToSchema)]
pub struct ActionPage {
    actions: Vec<ActionRecord>,
    /// The `before` of the next page.
    next: Option<i64>,
}

/// Who did what, the newest first.
#[utoipa::path(get, path = "/api/actions", tag = "read", params(ActionFilter, Paging), responses((status = 200, body = ActionPage)))]
pub async fn actions(
    State(admin): State<AdminState>,
    Listing { filter, paging, .. }: Listing<ActionFilter>,
) -> ApiResult<ActionPage> {
    let read = admin.manager.read_log(move |log| {
        let found =
            log.actions(&filter, paging.before.unwrap_or(i64::MAX), paging.rows_to_read())?;
        paging.page(found.into_iter().map(Ok), |action| action.seq)
    });
    let (actions, next) = read.await?;
    Ok(Json(ActionPage { actions, next }))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ReportQuery {
    #[param(inline)]
    by: Option<Grouping>,
    #[serde(default, deserialize_with = "deserialize_bound")]
    #[param(value_type = Option<String>)]
    since: Option<UnixMillis>,
}

#[derive(Serialize, ToSchema)]
pub struct Report {
    by: Grouping,
    rows: Vec<ReportRow>,
}

/// How many deliveries were delivered, were given up and are waiting.
#[utoipa::path(get, path = "/api/report", tag = "read", params(ReportQuery), responses((status = 200, body = Report)))]
pub async fn report(
    State(admin): State<AdminState>,
    Listing { filter: query, .. }: Listing<ReportQuery>,
) -> ApiResult<Report> {
    let (by, since) = (query.by.unwrap_or(Grouping::Protocol), query.since);
    Ok(Json(Report { by, rows: admin.manager.read_log(move |log| log.report(by, since)).await? }))
}
