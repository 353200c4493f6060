//! When a delivery is sent: retries, lanes, backlogs and pauses.

mod backlog;
mod lanes;
mod pauses;
mod retries;
mod slow_receivers;
