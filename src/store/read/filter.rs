//! The filters of a listing. The command line's flags, the API's parameters and their descriptions all
//! follow from `Filter`. A new filter is a field here, and a line in `conditions`.

use serde::{Deserialize, Deserializer, Serialize};

use crate::delivery::{Reason, Status};
use crate::named::one_of;
use crate::time::{UnixMillis, deserialize_bound, parse_bound};

#[derive(
    Clone, Debug, Default, PartialEq, clap::Args, Serialize, Deserialize, utoipa::IntoParams,
)]
#[command(next_help_heading = "Filters")]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Only this endpoint
    #[arg(long, value_name = "NAME")]
    pub endpoint: Option<String>,
    /// Only these statuses, separated by commas
    #[arg(long = "status", value_name = "STATUS", value_delimiter = ',', ignore_case = true, value_parser = one_of::<Status>())]
    #[serde(rename = "status", deserialize_with = "statuses")]
    #[param(value_type = Option<String>)]
    pub statuses: Vec<Status>,
    /// Only this event name, or a pattern such as 'wallet.*'
    #[arg(long, value_name = "NAME")]
    pub event: Option<String>,
    /// Only this player, whatever the letter case and the accents
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
    /// Only players with this in their name
    #[arg(long, value_name = "PART")]
    pub search: Option<String>,
    /// Only events for this server
    #[arg(long, value_name = "ID")]
    pub server_id: Option<String>,
    /// Only the steps of this referral
    #[arg(long, value_name = "TOKEN")]
    pub token: Option<String>,
    /// Only this reason, such as not_verified
    #[arg(long, ignore_case = true, hide_possible_values = true, value_parser = one_of::<Reason>())]
    #[param(value_type = Option<String>)]
    pub reason: Option<Reason>,
    /// From this time (UTC unless it says otherwise), or this long ago: 2026-06-01, 2h
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    #[serde(deserialize_with = "deserialize_bound")]
    #[param(value_type = Option<String>)]
    pub since: Option<UnixMillis>,
    /// Before this time, or this long ago
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    #[serde(deserialize_with = "deserialize_bound")]
    #[param(value_type = Option<String>)]
    pub until: Option<UnixMillis>,
    /// Only deliveries that ended from this time. --since goes by when they arrived
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    #[serde(deserialize_with = "deserialize_bound")]
    #[param(value_type = Option<String>)]
    pub ended_since: Option<UnixMillis>,
    /// Only deliveries that ended before this time
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    #[serde(deserialize_with = "deserialize_bound")]
    #[param(value_type = Option<String>)]
    pub ended_until: Option<UnixMillis>,
    #[arg(skip)]
    pub event_id: Option<String>,
    /// A part of a player's name, or the whole id of an event, a delivery or a server.
    #[arg(skip)]
    pub find: Option<String>,
    /// A part of the endpoint's name.
    #[arg(skip)]
    pub endpoint_part: Option<String>,
    /// `true` takes only what is owed.
    #[arg(skip)]
    pub owed: bool,
    /// `false` leaves out the tests that failed, as the counts do.
    #[arg(skip)]
    pub failed_tests: Option<bool>,
    /// An extra field, as `NAME=VALUE`. Those are private, so no listing may ask for one.
    #[arg(skip)]
    #[serde(skip)]
    pub extra: Option<String>,
}

fn statuses<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Status>, D::Error> {
    let list = String::deserialize(deserializer)?;
    let status = |name| Status::deserialize(serde::de::value::StrDeserializer::new(name));
    list.split_terminator(',').map(status).collect()
}

impl Filter {
    /// Those that a delivery has when it waits for a retry, or has ended and not arrived.
    pub const MISSED: [Status; 3] = [Status::Failed, Status::Exhausted, Status::Skipped];

    /// The statuses that it takes. Empty if any will do.
    pub fn wanted_statuses(&self) -> &[Status] {
        if self.owed && self.statuses.is_empty() { &Self::MISSED } else { &self.statuses }
    }
}
