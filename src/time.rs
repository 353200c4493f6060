//! Wall-clock time, at the precision that messages and the log store.

use std::fmt;
use std::ops::{Add, Sub};
use std::time::Duration;

use jiff::{Timestamp, civil, tz::TimeZone};
use serde::{Deserialize, Serialize};

/// Milliseconds since the Unix epoch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UnixMillis(pub i64);

#[cfg(test)]
thread_local! {
    pub static SIMULATED_CLOCK: std::cell::Cell<Option<fn() -> UnixMillis>> = const { std::cell::Cell::new(None) };
}

impl UnixMillis {
    pub fn now() -> Self {
        #[cfg(test)]
        if let Some(clock) = SIMULATED_CLOCK.get() {
            return clock();
        }
        Self(Timestamp::now().as_millisecond())
    }

    pub fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    /// Reads RFC 3339, or a date with or without a time, taken as UTC.
    pub fn parse(text: &str) -> Option<Self> {
        let civil = || TimeZone::UTC.to_timestamp(text.parse::<civil::DateTime>().ok()?).ok();
        text.parse().ok().or_else(civil).map(|at: Timestamp| Self(at.as_millisecond()))
    }

    pub fn parse_http_date(text: &str) -> Option<Self> {
        let at = Timestamp::try_from(httpdate::parse_http_date(text.trim()).ok()?).ok()?;
        Some(Self(at.as_millisecond()))
    }

    pub fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Zero when `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0).try_into().unwrap_or(0))
    }

    /// `YYYY-MM` in UTC.
    pub fn month(self) -> String {
        let date = TimeZone::UTC.to_datetime(self.timestamp());
        format!("{:04}-{:02}", date.year(), date.month())
    }

    fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).unwrap_or(Timestamp::UNIX_EPOCH)
    }
}

/// RFC 3339 in UTC, with milliseconds.
impl fmt::Display for UnixMillis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

impl Add<Duration> for UnixMillis {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(millis(span)))
    }
}

impl Sub<Duration> for UnixMillis {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(millis(span)))
    }
}

pub fn millis(span: Duration) -> i64 {
    span.as_millis().try_into().unwrap_or(i64::MAX)
}

/// A span of whole milliseconds, such as `90s` or `1h 30m`.
pub fn parse_span(text: &str) -> Option<Duration> {
    // humantime panics on some sums that overflow.
    if text.len() > 64
        || text
            .split(|c: char| !c.is_ascii_digit() && !c.is_whitespace())
            .any(|digits| digits.len() > 10)
    {
        return None;
    }
    // humantime reads `5M` as five months.
    let span = humantime::parse_duration(text.trim()).ok().filter(|_| !text.contains('M'))?;
    span.subsec_nanos().is_multiple_of(1_000_000).then_some(span)
}

/// A filter's bound: a time, or how long ago.
pub fn parse_bound(text: &str) -> Result<UnixMillis, &'static str> {
    let ago = || parse_span(text.trim_end_matches(" ago")).map(|span| UnixMillis::now() - span);
    UnixMillis::parse(text.trim())
        .or_else(ago)
        .ok_or("use a time such as 2026-06-01 or 2026-06-01T12:00:00Z, or an age such as 2h")
}

/// [`parse_bound`], for a parameter of a route.
pub fn deserialize_bound<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<UnixMillis>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let not_a_time = |hint| serde::de::Error::custom(format!("{text:?} is not a time; {hint}"));
    parse_bound(&text).map(Some).map_err(not_a_time)
}

/// Spells a span in the largest unit that divides it. Wait queues are named by this, so it is
/// part of the stored format.
pub fn format_span(span: Duration) -> String {
    let total = millis(span);
    let units = [(3_600_000, "h"), (60_000, "m"), (1000, "s")];
    let (size, unit) = units.into_iter().find(|(size, _)| total % size == 0).unwrap_or((1, "ms"));
    format!("{}{unit}", total / size)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_that_overflows_is_refused() {
        for text in [
            "18446744073709551615s1000ms",
            "1844674407 3709551615s 1000ms",
            "584542046090y 7months 15d 17h 6m 55s 1000ms",
        ] {
            assert_eq!(parse_span(text), None, "{text}");
        }
    }

    #[test]
    fn a_span_has_one_spelling() {
        let spelt = [1500, 64_000, 60_000, 7_200_000, 86_400_000]
            .map(Duration::from_millis)
            .map(format_span);
        assert_eq!(spelt, ["1500ms", "64s", "1m", "2h", "24h"]);
    }

    #[test]
    fn times_without_a_zone_are_utc() {
        for text in [
            "2026-06-01T00:00:00Z",
            "2026-06-01 02:00:00+02:00",
            "2026-06-01 00:00:00",
            "2026-06-01",
        ] {
            assert_eq!(UnixMillis::parse(text).unwrap().to_string(), "2026-06-01T00:00:00.000Z");
        }
        assert_eq!(UnixMillis::parse("01/06/2026"), None);
    }
}
