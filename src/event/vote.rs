//! Reads a vote ("heart") for a game server.

use super::fields::{Fields, invalid, normal_id};
use super::model::TEST_VOTE;
use super::{Event, Kind, ParseError, Vote};
use crate::time::UnixMillis;

pub const NAMES: [&str; 2] = ["heart.counted", TEST_VOTE];

pub fn read(name: String, fields: &Fields<'_>, arrival: UnixMillis) -> Result<Event, ParseError> {
    let server_id = Some(normal_id(fields.required("server_id")?));
    let period = fields.text("period")?.map(|text| month(&text)).transpose()?;
    let at = match fields.moment("timestamp") {
        Ok(at) => at.unwrap_or(arrival),
        // The contract replaces `timestamp`, so with a period a bad one need not cost a reward.
        Err(_) if period.is_some() => arrival,
        Err(error) => return Err(error),
    };
    let period = period.unwrap_or_else(|| at.month());
    if name == TEST_VOTE {
        return Ok(Vote::test(server_id, period, at));
    }
    let streak_day = match fields.raw("streak_day")? {
        Some("false") => None,
        _ => fields.integer("streak_day")?.filter(|day| *day > 0),
    };
    let vote = Vote { username: fields.exact("username")?, period, streak_day };
    Ok(Event {
        name,
        id: normal_id(fields.required("heart_id")?),
        at,
        server_id,
        kind: Kind::Vote(vote),
    })
}

/// `YYYY-MM`, from that, `YYYY-M`, `YYYY/MM` or a whole date.
fn month(text: &str) -> Result<String, ParseError> {
    let short = || {
        let (year, month) = text.split_once(['-', '/'])?;
        let year = year.parse::<u16>().ok()?;
        let month = month.parse::<u8>().ok()?;
        ((1970..=9999).contains(&year) && (1..=12).contains(&month))
            .then(|| format!("{year}-{month:02}"))
    };
    let date = || UnixMillis::parse(text).map(UnixMillis::month);
    short().or_else(date).ok_or_else(|| invalid("period", text, "YYYY-MM"))
}
