//! The filters and the pages of a listing, for the operator's API and the portal's.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::error::ApiError;
use crate::store::{self, DeliveryRecord, Filter, Order, Reader, TestDeliveryFilter};
use crate::time::{UnixMillis, parse_bound};

pub const DEFAULT_LIMIT: usize = 50;
const MAX_LISTED: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct ListingQuery {
    endpoint: Option<String>,
    status: Option<String>,
    event: Option<String>,
    event_id: Option<String>,
    user: Option<String>,
    search: Option<String>,
    /// A part of a player's name, or the whole id of an event, a delivery or a server.
    find: Option<String>,
    /// A part of the endpoint's name.
    endpoint_part: Option<String>,
    server_id: Option<String>,
    token: Option<String>,
    reason: Option<String>,
    /// `true` takes only what is owed.
    owed: Option<bool>,
    /// `false` leaves out the tests that failed, as the counts do.
    failed_tests: Option<bool>,
    since: Option<String>,
    until: Option<String>,
    ended_since: Option<String>,
    ended_until: Option<String>,
    limit: Option<usize>,
    before: Option<i64>,
    /// For a replay or a cancellation: the `next` of the call before.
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

/// A blank one counts as absent.
pub fn given(value: &Option<String>) -> Option<String> {
    value.clone().filter(|value| !value.is_empty())
}

pub fn time(value: &Option<String>) -> Result<Option<UnixMillis>, ApiError> {
    given(value)
        .map(|text| parse_bound(&text).map_err(|hint| not_a("time", &text, hint)))
        .transpose()
}

pub fn page_size(limit: Option<usize>) -> usize {
    limit.unwrap_or(DEFAULT_LIMIT).clamp(1, MAX_LISTED)
}

fn not_a(kind: &str, text: &str, hint: &str) -> ApiError {
    ApiError::bad_request(format!("{text:?} is not a {kind}"), hint)
}

impl ListingQuery {
    pub fn filter(&self) -> Result<Filter, ApiError> {
        let status = |name: &str| {
            let hint = "use pending, sending, failed, delivered, exhausted or skipped";
            name.parse().map_err(|_| not_a("status", name, hint))
        };
        let reason = |name: String| {
            name.parse().map_err(|_| not_a("reason", &name, "docs/audit-log.md lists them"))
        };
        let statuses = self.status.iter().flat_map(|list| list.split_terminator(','));
        let filter = Filter {
            endpoint: given(&self.endpoint),
            statuses: statuses.map(status).collect::<Result<_, _>>()?,
            event: given(&self.event),
            event_id: given(&self.event_id),
            user: given(&self.user),
            search: given(&self.search),
            find: given(&self.find),
            endpoint_part: given(&self.endpoint_part),
            server_id: given(&self.server_id),
            token: given(&self.token),
            extra: None,
            only_owed: false,
            reason: given(&self.reason).map(reason).transpose()?,
            tests: if self.failed_tests == Some(false) {
                TestDeliveryFilter::OnlyDelivered
            } else {
                TestDeliveryFilter::All
            },
            since: time(&self.since)?,
            until: time(&self.until)?,
            ended_since: time(&self.ended_since)?,
            ended_until: time(&self.ended_until)?,
        };
        Ok(if self.owed == Some(true) { filter.owed() } else { filter })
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
            ("find", &self.find),
            ("endpoint_part", &self.endpoint_part),
            ("server_id", &self.server_id),
            ("token", &self.token),
            ("reason", &self.reason),
            ("since", &self.since),
            ("until", &self.until),
            ("ended_since", &self.ended_since),
            ("ended_until", &self.ended_until),
        ];
        for (name, value) in given {
            if value.as_ref().is_some_and(|value| value.trim().is_empty()) {
                let what = format!("the filter `{name}` is blank");
                return Err(ApiError::bad_request(what, "give it a value, or leave it out"));
            }
        }
        let filter = Filter { tests: TestDeliveryFilter::All, ..self.filter()? };
        if filter == Filter::default() {
            let hint = "give a filter such as status=exhausted";
            return Err(ApiError::bad_request("nothing says which deliveries to take", hint));
        }
        Ok(filter)
    }

    pub fn order(&self) -> Order {
        self.before.map_or(Order::NEWEST_FIRST, Order::Before)
    }

    /// One page of `found`, and the `before` of the next.
    pub fn page<T>(
        &self,
        found: impl Iterator<Item = store::Result<T>>,
        seq: fn(&T) -> i64,
    ) -> store::Result<(Vec<T>, Option<i64>)> {
        let limit = page_size(self.limit);
        let mut page: Vec<_> = found.take(limit + 1).collect::<store::Result<_>>()?;
        let next = cut_to_page(&mut page, limit).map(seq);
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

/// `found` has one more than a page if there is a next one. Returns the page's last in that case.
pub fn cut_to_page<T>(found: &mut Vec<T>, limit: usize) -> Option<&T> {
    let has_more = found.len() > limit;
    found.truncate(limit);
    found.last().filter(|_| has_more)
}
