//! Reads a vote ("heart") for a game server.

use crate::event::fields::{Fields, invalid, normal_id};
use crate::event::model::{Bonuses, COUNTED_VOTE, TEST_PLAYER, TEST_VOTE};
use crate::event::{Event, Kind, ParseError, Vote, times};
use crate::time::UnixMillis;

pub const NAMES: [&str; 2] = [COUNTED_VOTE, TEST_VOTE];

pub fn read(name: String, fields: &Fields<'_>) -> Result<Event, ParseError> {
    let server_id = Some(normal_id(fields.required("server_id")?));
    let at = fields.optional(fields.moment("timestamp")).filter(|at| *at >= times::YEAR_2000);
    let period = fields.text("period").and_then(|text| text.as_deref().map(month).transpose());
    let period = fields.optional(period);
    let period_is_of_arrival = period.is_none() && at.or(fields.origin.timestamp()).is_none();
    let at = at.unwrap_or(fields.origin.at);
    let period = period.unwrap_or_else(|| at.month());
    if name == TEST_VOTE {
        return Ok(Vote::test(TEST_PLAYER, server_id, period, at));
    }
    let integer = |field| fields.optional(fields.integer(field));
    let flag = |field| fields.optional(fields.flag(field));
    let vote = Vote {
        username: fields.exact("username")?,
        period,
        period_is_of_arrival,
        streak_day: integer("streak_day").filter(|day| *day > 0),
        bonuses: Bonuses {
            streak_milestone: flag("streak_milestone"),
            first_heart: flag("first_heart"),
            account_linked: flag("account_linked"),
            monthly_streak: integer("monthly_streak"),
            loyalty_level: integer("loyalty_level"),
        },
        extra: fields.extra(),
    };
    let id = normal_id(fields.required("heart_id")?);
    Ok(Event::new(name, id, at, server_id, Kind::Vote(vote)))
}

/// `YYYY-MM`, from that, `YYYY-M`, `YYYY/MM` or a whole date.
fn month(text: &str) -> Result<String, ParseError> {
    let short = || {
        let (year, month) = text.split_once(['-', '/'])?;
        let year = year.parse::<u16>().ok()?;
        let month = month.parse::<u8>().ok()?;
        ((2000..=9999).contains(&year) && (1..=12).contains(&month))
            .then(|| format!("{year}-{month:02}"))
    };
    let date =
        || UnixMillis::parse(text).filter(|at| *at >= times::YEAR_2000).map(UnixMillis::month);
    short().or_else(date).ok_or_else(|| invalid("period", text, "YYYY-MM"))
}
