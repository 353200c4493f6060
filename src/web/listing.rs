//! The filters and the pages of a listing, for the operator's API and the portal's.

use std::collections::BTreeMap;

use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use url::form_urlencoded;
use utoipa::{IntoParams, ToSchema};

use super::error::ApiError;
use super::request::accept;
use crate::store::{self, DeliveryRecord, Filter, Order, Reader};

pub const DEFAULT_LIMIT: usize = 50;
const MAX_LISTED: usize = 1000;

/// A listing's query. A blank filter counts as absent.
pub struct Listing<F = Filter> {
    pub filter: F,
    pub paging: Paging,
    first_blank: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Paging {
    limit: Option<usize>,
    pub before: Option<i64>,
    /// For attempts: all after this `seq`, the oldest first.
    after: Option<i64>,
    /// For an action by filters: the `next` of the call before.
    pub cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SeenRun {
    /// The delivery's `run` as the caller saw it. If that has changed, the replay gets 409.
    pub run: Option<u32>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct DeliveryPage {
    deliveries: Vec<DeliveryRecord>,
    /// The title of each one's diagnosis, by its id.
    diagnoses: BTreeMap<String, &'static str>,
    /// The `before` of the next page.
    next: Option<i64>,
}

impl<F: DeserializeOwned, S: Sync> FromRequestParts<S> for Listing<F> {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, ApiError> {
        let of_paging = Paging::into_params(|| None);
        let mut first_blank = None;
        let mut filters = String::from("/?");
        for pair in parts.uri.query().unwrap_or_default().split('&') {
            let Some((name, value)) = form_urlencoded::parse(pair.as_bytes()).next() else {
                continue;
            };
            if of_paging.iter().any(|parameter| parameter.name == name) {
                continue;
            } else if value.trim().is_empty() {
                first_blank.get_or_insert(name.into_owned());
            } else {
                filters.extend([pair, "&"]);
            }
        }
        let filters = filters.trim_end_matches('&').parse();
        let filters =
            filters.map_err(|_| ApiError::bad_request("the query is not valid", "encode it"))?;
        let paging: Paging = accept(Query::try_from_uri(&parts.uri))?;
        if paging.after.is_some()
            && (paging.before.is_some() || parts.uri.path() != "/api/attempts")
        {
            let what = "`after` is only for /api/attempts, and does not go with `before`";
            return Err(ApiError::bad_request(what, "leave it out"));
        }
        Ok(Self { filter: accept(Query::try_from_uri(&filters))?, paging, first_blank })
    }
}

impl Listing {
    /// An action that ignored a blank filter would take everyone's deliveries.
    pub fn filter_for_action(self) -> Result<Filter, ApiError> {
        if let Some(name) = self.first_blank {
            let what = format!("the filter `{name}` is blank");
            return Err(ApiError::bad_request(what, "give it a value, or leave it out"));
        }
        let filter = Filter { failed_tests: None, ..self.filter };
        if filter == Filter::default() {
            let hint = "give a filter such as status=exhausted";
            return Err(ApiError::bad_request("nothing says which deliveries to take", hint));
        }
        Ok(filter)
    }
}

impl Paging {
    /// One more than a page, to see whether there is another.
    pub fn rows_to_read(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LISTED) + 1
    }

    pub fn order(&self) -> Order {
        self.after
            .map(Order::After)
            .or(self.before.map(Order::Before))
            .unwrap_or(Order::NEWEST_FIRST)
    }

    /// One page of `found`, and the `before` or `after` of the next.
    pub fn page<T>(
        &self,
        found: impl Iterator<Item = store::Result<T>>,
        seq: fn(&T) -> i64,
    ) -> store::Result<(Vec<T>, Option<i64>)> {
        let mut page: Vec<_> = found.take(self.rows_to_read()).collect::<store::Result<_>>()?;
        let one_more = page.len() == self.rows_to_read();
        page.truncate(self.rows_to_read() - 1);
        let next = page.last().filter(|_| one_more).map(seq);
        Ok((page, next))
    }

    pub fn deliveries(&self, reader: &Reader, filter: &Filter) -> store::Result<DeliveryPage> {
        let (deliveries, next) =
            self.page(reader.deliveries(filter, self.order())?, |record| record.seq)?;
        let mut diagnoses = BTreeMap::new();
        for delivery in &deliveries {
            let diagnosis = reader.diagnosis_of(delivery)?;
            diagnoses.extend(diagnosis.map(|it| (delivery.id.to_string(), it.title)));
        }
        Ok(DeliveryPage { deliveries, diagnoses, next })
    }
}
