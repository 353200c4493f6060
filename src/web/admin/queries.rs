//! The API's reading routes.

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use super::AdminState;
use super::error::{ApiError, ApiResult};
use crate::audit::{self, DeliveryHistory, Filter, Order, Tests};
use crate::delivery::diagnosis::Code;
use crate::error::Problem;
use crate::time::{UnixMillis, parse_bound};

const DEFAULT_LIMIT: usize = 50;
const MAX_LISTED: usize = 1000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListingQuery {
    endpoint: Option<String>,
    status: Option<String>,
    event: Option<String>,
    event_id: Option<String>,
    user: Option<String>,
    search: Option<String>,
    server_id: Option<String>,
    token: Option<String>,
    reason: Option<String>,
    /// `false` leaves out the tests that failed, as the counts do.
    failed_tests: Option<bool>,
    since: Option<String>,
    until: Option<String>,
    limit: Option<usize>,
    before: Option<i64>,
    /// For a replay: the `next` of the call before.
    pub cursor: Option<String>,
}

pub type Parameters<T> = Result<Query<T>, QueryRejection>;

pub fn bad_request(what: impl Into<String>, hint: &str) -> ApiError {
    ApiError(StatusCode::BAD_REQUEST, Problem::usage(what, hint))
}

pub fn accept<T>(parameters: Parameters<T>) -> Result<T, ApiError> {
    parameters.map(|query| query.0).map_err(|rejection| {
        bad_request(rejection.body_text(), "docs/admin.md lists each route's parameters")
    })
}

impl ListingQuery {
    pub fn filter(&self) -> Result<Filter, ApiError> {
        let given = |value: &Option<String>| value.clone().filter(|value| !value.is_empty());
        let bound = |value| {
            given(value)
                .map(|text| {
                    parse_bound(&text)
                        .map_err(|hint| bad_request(format!("{text:?} is not a time"), hint))
                })
                .transpose()
        };
        let status = |name: &str| {
            name.parse().map_err(|_| {
                bad_request(
                    format!("{name:?} is not a status"),
                    "use pending, sending, failed, delivered, exhausted or skipped",
                )
            })
        };
        Ok(Filter {
            endpoint: given(&self.endpoint),
            statuses: self
                .status
                .iter()
                .flat_map(|list| list.split_terminator(','))
                .map(status)
                .collect::<Result<_, _>>()?,
            event: given(&self.event),
            event_id: given(&self.event_id),
            user: given(&self.user),
            search: given(&self.search),
            server_id: given(&self.server_id),
            token: given(&self.token),
            reason: given(&self.reason)
                .map(|name| {
                    name.parse().map_err(|_| {
                        bad_request(
                            format!("{name:?} is not a reason"),
                            "docs/audit-log.md lists them",
                        )
                    })
                })
                .transpose()?,
            tests: if self.failed_tests == Some(false) { Tests::OnlyDelivered } else { Tests::All },
            since: bound(&self.since)?,
            until: bound(&self.until)?,
        })
    }

    /// A listing ignores a blank filter. An action that did so would act on everyone's deliveries.
    pub fn filter_for_action(&self) -> Result<Filter, ApiError> {
        let given = [
            ("endpoint", &self.endpoint),
            ("status", &self.status),
            ("event", &self.event),
            ("event_id", &self.event_id),
            ("user", &self.user),
            ("search", &self.search),
            ("server_id", &self.server_id),
            ("token", &self.token),
            ("reason", &self.reason),
            ("since", &self.since),
            ("until", &self.until),
        ];
        for (name, value) in given {
            if value.as_ref().is_some_and(|value| value.trim().is_empty()) {
                let what = format!("the filter `{name}` is blank");
                return Err(bad_request(what, "give it a value, or leave it out"));
            }
        }
        let filter = Filter { tests: Tests::All, ..self.filter()? };
        if filter == Filter::default() {
            let hint = "give a filter such as status=exhausted";
            return Err(bad_request("nothing says what to replay", hint));
        }
        Ok(filter)
    }

    fn order(&self) -> Order {
        self.before.map_or(Order::NEWEST_FIRST, Order::Before)
    }

    /// One page of `found`, and the `before` of the next.
    fn page<T>(
        &self,
        found: impl Iterator<Item = audit::Result<T>>,
        seq: fn(&T) -> i64,
    ) -> audit::Result<(Vec<T>, Option<i64>)> {
        let limit = self.limit.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LISTED);
        let page: Vec<_> = found.take(limit).collect::<audit::Result<_>>()?;
        let next = page.last().filter(|_| page.len() == limit).map(seq);
        Ok((page, next))
    }
}

pub async fn deliveries(
    State(admin): State<AdminState>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<Value> {
    let listing = accept(listing)?;
    let filter = listing.filter()?;
    let (page, next) = admin
        .read(move |reader| {
            listing.page(reader.deliveries(&filter, listing.order())?, |record| record.seq)
        })
        .await?;
    Ok(Json(json!({"deliveries": page, "next": next})))
}

pub async fn attempts(
    State(admin): State<AdminState>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<Value> {
    let listing = accept(listing)?;
    let filter = listing.filter()?;
    let (page, next) = admin
        .read(move |reader| {
            listing.page(reader.attempts(&filter, listing.order())?, |record| record.seq)
        })
        .await?;
    Ok(Json(json!({"attempts": page, "next": next})))
}

pub async fn delivery(
    State(admin): State<AdminState>,
    Path(id): Path<String>,
) -> ApiResult<DeliveryHistory> {
    admin
        .read(move |reader| reader.histories(&id))
        .await?
        .into_iter()
        .next()
        .map(Json)
        .ok_or_else(no_such_delivery)
}

pub fn no_such_delivery() -> ApiError {
    ApiError(
        StatusCode::NOT_FOUND,
        Problem::new("the log has no delivery with that id", "it may have been pruned"),
    )
}

pub async fn status(State(admin): State<AdminState>) -> ApiResult<Value> {
    let overview = admin.monitor.overview().await.map_err(ApiError::unavailable)?;
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "prefix": admin.session.layout().prefix,
        "ready": overview.daemon.ready,
        "dry_run": overview.daemon.dry_run,
        "obstacles": overview.daemon.obstacles,
        "config_error": overview.daemon.config_error,
        "warnings": overview.daemon.warnings,
        "counts": overview.counts,
        "oldest_unfinished_at": overview.oldest_unfinished_at,
        "queues": overview.queues,
        "endpoint_counts": overview.endpoint_counts,
        "problems": overview.problems,
    })))
}

/// How many deliveries a replay with these filters would take.
pub async fn replayable(
    State(admin): State<AdminState>,
    listing: Parameters<ListingQuery>,
) -> ApiResult<Value> {
    let filter = accept(listing)?.filter_for_action()?;
    let count = admin
        .read(move |reader| {
            reader.replayable(&filter, 0)?.try_fold(0, |count, it| it.map(|_| count + 1))
        })
        .await?;
    Ok(Json(json!({"count": count})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EndpointSearch {
    search: Option<String>,
    diagnosis: Option<Code>,
    offset: Option<usize>,
    limit: Option<usize>,
}

pub async fn endpoints(
    State(admin): State<AdminState>,
    search: Parameters<EndpointSearch>,
) -> ApiResult<Value> {
    let EndpointSearch { search, diagnosis, offset, limit } = accept(search)?;
    let mut endpoints =
        admin.monitor.overview_from_log().await.map_err(ApiError::unavailable)?.endpoints;
    let part = search.unwrap_or_default().to_lowercase();
    endpoints.retain(|endpoint| endpoint.name.to_lowercase().contains(&part));
    endpoints.retain(|endpoint| diagnosis.is_none() || endpoint.diagnosis == diagnosis);
    let total = endpoints.len();
    endpoints.drain(..offset.unwrap_or(0).min(total));
    endpoints.truncate(limit.unwrap_or(DEFAULT_LIMIT));
    Ok(Json(json!({"endpoints": endpoints, "total": total})))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Range {
    range: Option<String>,
}

pub async fn activity(
    State(admin): State<AdminState>,
    range: Parameters<Range>,
) -> ApiResult<Value> {
    let (minutes, count) = match accept(range)?.range.as_deref().unwrap_or("24h") {
        "1h" => (1, 60),
        "24h" => (30, 48),
        "7d" => (180, 56),
        "30d" => (720, 60),
        other => {
            return Err(bad_request(format!("{other:?} is not a range"), "use 1h, 24h, 7d or 30d"));
        }
    };
    let buckets =
        admin.read(move |reader| reader.activity(minutes, count, UnixMillis::now())).await?;
    Ok(Json(json!({"bucket_seconds": minutes * 60, "buckets": buckets})))
}
