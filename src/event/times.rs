//! Reads a time as common serialisers write it. One with no zone is taken as UTC, and one whose
//! day and month could be either way round is not read.

use jiff::civil::DateTime;
use jiff::fmt::{rfc2822, strtime};
use jiff::tz::{Offset, TimeZone};
use serde_json::Value;

use crate::time::UnixMillis;

/// No vote is older. An earlier time is some language's way of saying "not set".
pub const YEAR_2000: UnixMillis = UnixMillis(946_684_800_000);
/// .NET counts ticks of 100 ns from the year 1.
const TICKS_AT_1970: f64 = 621_355_968_000_000_000.0;
const DOTNET_TICKS: std::ops::Range<f64> = 6.3e17..6.7e17;

/// Only those that mean one thing, in hours east of UTC.
const ZONE_ABBREVIATIONS: [(&str, i8); 16] = [
    ("UTC", 0),
    ("GMT", 0),
    ("Z", 0),
    ("WEST", 1),
    ("CET", 1),
    ("CEST", 2),
    ("EET", 2),
    ("EEST", 3),
    ("MSK", 3),
    ("JST", 9),
    ("KST", 9),
    ("EST", -5),
    ("EDT", -4),
    ("MDT", -6),
    ("PST", -8),
    ("PDT", -7),
];

/// Without a zone: Java's `Date.toString`, JavaScript's, and Gson's old and new defaults.
const WORDY_FORMATS: [&str; 4] = [
    "%a %b %d %H:%M:%S %Y",
    "%a %b %d %Y %H:%M:%S",
    "%b %d, %Y %I:%M:%S %p",
    "%b %d, %Y, %I:%M:%S %p",
];

pub fn of_json(value: &Value) -> Option<UnixMillis> {
    match value {
        Value::Number(number) => of_number(number.as_f64()?),
        Value::String(text) => of_text(text),
        Value::Array(parts) => of_parts(parts),
        Value::Object(_) => of_object(value),
        Value::Null | Value::Bool(_) => None,
    }
}

/// Seconds, milli-, micro- or nanoseconds: whichever lands between 1973 and 5138.
fn of_number(number: f64) -> Option<UnixMillis> {
    if number == 0.0 {
        return Some(UnixMillis(0));
    }
    let number =
        if DOTNET_TICKS.contains(&number) { (number - TICKS_AT_1970) / 1e4 } else { number };
    let candidates = [number * 1e3, number, number / 1e3, number / 1e6];
    let millis = candidates.into_iter().find(|millis| (1e11..1e14).contains(millis))?;
    Some(UnixMillis(millis.round() as i64))
}

pub fn of_text(text: &str) -> Option<UnixMillis> {
    let text = text.trim();
    if let Ok(number) = text.parse() {
        return of_number(number);
    }
    // .NET's older serialisers. The offset only says where it was written.
    if let Some(inner) = text.strip_prefix("/Date(") {
        let end = inner.get(1..)?.find(['+', '-', ')'])?;
        return inner[..=end].parse().ok().map(UnixMillis);
    }
    let mail = || rfc2822::parse(text).ok().map(|at| UnixMillis(at.timestamp().as_millisecond()));
    UnixMillis::parse(text).or_else(mail).or_else(|| with_zone_as_a_word(text))
}

/// As Ruby, Go, Java and JavaScript print a time. Where a text has an offset and a name, the
/// offset comes first.
fn with_zone_as_a_word(text: &str) -> Option<UnixMillis> {
    let text = text.split(" m=").next()?.split(" (").next()?;
    let mut zones = Vec::new();
    let mut words = Vec::new();
    for word in text.split_whitespace() {
        match zone(word) {
            Some(zone) => zones.push(zone),
            // Go's name for a zone whose offset it has just given.
            None if !zones.is_empty() && word.bytes().all(|byte| byte.is_ascii_uppercase()) => {}
            None => words.push(word),
        }
    }
    let civil = words.join(" ");
    let wordy = |format: &&str| strtime::parse(format, &civil).ok()?.to_datetime().ok();
    let civil = civil.parse().ok().or_else(|| WORDY_FORMATS.iter().find_map(wordy))?;
    in_zone(civil, zones.first().unwrap_or(&TimeZone::UTC))
}

fn zone(word: &str) -> Option<TimeZone> {
    if let Some((_, hours)) = ZONE_ABBREVIATIONS.iter().find(|(name, _)| *name == word) {
        return Some(Offset::from_hours(*hours).ok()?.to_time_zone());
    }
    let offset = word.trim_start_matches("GMT").replace(':', "");
    if offset.starts_with(['+', '-']) {
        return Some(strtime::parse("%z", offset).ok()?.offset()?.to_time_zone());
    }
    word.contains('/').then(|| TimeZone::get(word).ok())?
}

fn in_zone(civil: DateTime, zone: &TimeZone) -> Option<UnixMillis> {
    Some(UnixMillis(zone.to_timestamp(civil).ok()?.as_millisecond()))
}

/// Jackson's `[2026, 6, 1, 12, 0]`, with or without seconds.
fn of_parts(parts: &[Value]) -> Option<UnixMillis> {
    let small = |place: usize| parts.get(place).map_or(Some(0), |it| it.as_i64()?.try_into().ok());
    let year = parts.first()?.as_i64()?.try_into().ok()?;
    let civil = DateTime::new(year, small(1)?, small(2)?, small(3)?, small(4)?, small(5)?, 0);
    in_zone(civil.ok()?, &TimeZone::UTC)
}

fn of_object(object: &Value) -> Option<UnixMillis> {
    // PHP's DateTime.
    if let Some((date, name)) = object["date"].as_str().zip(object["timezone"].as_str()) {
        return in_zone(date.parse().ok()?, &zone(name)?);
    }
    // Celery, MongoDB, Jackson, and Gson or Protocol Buffers.
    let keys = ["__value__", "$date", "$numberLong", "epochSecond", "seconds"];
    of_json(keys.iter().find_map(|key| object.get(key))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(json: &str) -> Option<String> {
        of_json(&serde_json::from_str(json).unwrap()).map(|at| at.to_string())
    }

    #[test]
    fn the_defaults_of_common_serialisers_are_read() {
        let all = r#"{"date":"2026-06-01 12:00:00.000000","timezone_type":3,"timezone":"UTC"}
            {"date":"2026-06-01 14:00:00.000000","timezone_type":3,"timezone":"Europe/Berlin"}
            {"date":"2026-06-01 09:00:00.000000","timezone_type":1,"timezone":"-03:00"}
            {"date":"2026-06-01 14:00:00.000000","timezone_type":2,"timezone":"CEST"}
            "2026-06-01T14:00:00+0200"
            "2026-06-01T14:00+02:00[Europe/Paris]"
            "2026-06-01T12:00Z[UTC]"
            "2026-06-01T12:00:00.000+00:00"
            [2026,6,1,12,0]
            [2026,6,1,12,0,0,0]
            1780315200.000000000
            {"epochSecond":1780315200,"nano":0}
            {"seconds":1780315200,"nanos":0}
            "Mon Jun 01 14:00:00 CEST 2026"
            "Jun 1, 2026 12:00:00 PM"
            "Jun 1, 2026, 12:00:00\u202fPM"
            "2026-06-01T12:00:00.0000000Z"
            "\/Date(1780315200000)\/"
            "\/Date(1780315200000+0200)\/"
            639159120000000000
            "2026-06-01 12:00:00 UTC"
            "2026-06-01 14:00:00 +0200"
            "2026-06-01 12:00:00.000000+00:00"
            "2026-06-01 12:00:00"
            "Mon, 01 Jun 2026 12:00:00 GMT"
            {"__type__":"datetime","__value__":"2026-06-01T12:00:00"}
            "2026-06-01 17:30:00 +0530 IST m=+0.000012"
            "2026-06-01t12:00:00z"
            "Mon Jun 01 2026 14:00:00 GMT+0200 (Central European Summer Time)"
            {"$date":{"$numberLong":"1780315200000"}}"#;
        for json in all.lines() {
            assert_eq!(read(json).as_deref(), Some("2026-06-01T12:00:00.000Z"), "{json}");
        }
    }

    #[test]
    fn what_could_mean_two_times_is_not_read() {
        for json in [r#""01/06/2026""#, r#""2026-06-01 12:00:00 IST""#, r#""/Date(é)/""#, "[]", "7"]
        {
            assert_eq!(read(json), None, "{json}");
        }
    }
}
