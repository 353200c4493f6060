//! What `log` and `deliveries` share: a table that fits a terminal, and a word when nothing matches.

use std::cell::Cell;

use super::output::{
    attempt_line, delivery_line, fit, or_dash, print_line, print_note, record, screen_width,
    status, text,
};
use crate::delivery::{DeliveryId, Reason, Status};
use crate::error::nearest;
use crate::store::{self, AttemptRecord, DeliveryRecord, Filter, Order, Reader, SHORT_ID_DIGITS};
use crate::text::fold;
use crate::time::UnixMillis;

/// A near name is looked for among this many of the newest deliveries.
const NAMES_COMPARED: usize = 5000;

pub struct Listing {
    json: bool,
    /// `None` for a pipe, which gets whole lines and no header.
    width: Option<usize>,
    pub printed: Cell<usize>,
}

impl Listing {
    pub fn new(json: bool) -> Self {
        Self { json, width: screen_width().filter(|_| !json), printed: Cell::new(0) }
    }

    /// Both return false once nobody is reading.
    pub fn attempt(&self, attempt: &AttemptRecord) -> bool {
        let Some(width) = self.begin_row() else { return record(attempt, self.json, attempt_line) };
        let why = attempt
            .diagnosis()
            .map(|it| it.title.to_owned())
            .or(attempt.reason.as_ref().map(Reason::to_string));
        let number =
            attempt.attempt.filter(|number| *number > 1).map(|number| format!("#{number}"));
        let detail = [attempt.status_code.map(|code| code.to_string()), why, number];
        let names = [&attempt.endpoint, &attempt.username, &attempt.event];
        print_row(width, attempt.at.0, attempt.delivery_id, names, attempt.status, detail)
    }

    pub fn delivery(&self, delivery: &DeliveryRecord) -> bool {
        let Some(width) = self.begin_row() else {
            return record(delivery, self.json, delivery_line);
        };
        let next = delivery.next_attempt_at.map(|at| format!("next {}", short_time(at.0)));
        let why = next.or(delivery.reason.as_ref().map(Reason::to_string));
        let number = (delivery.attempts > 1).then(|| format!("#{}", delivery.attempts));
        let detail = [delivery.status_code.map(|code| code.to_string()), why, number];
        let names = [&delivery.endpoint, &delivery.username, &delivery.event];
        print_row(width, delivery.created_at.0, delivery.id, names, delivery.status, detail)
    }

    fn begin_row(&self) -> Option<usize> {
        let is_first = self.printed.replace(self.printed.get() + 1) == 0;
        let width = self.width?;
        if is_first {
            print_columns(
                width,
                ["TIME (UTC)", "ID", "ENDPOINT", "PLAYER", "EVENT", "STATUS", "DETAIL"]
                    .map(String::from),
            );
        }
        Some(width)
    }
}

/// The time of day, or for another day the date too.
fn short_time(at: UnixMillis) -> String {
    let [time, now] = [at, UnixMillis::now()].map(|it| it.to_string().replace('T', " "));
    let part = if time.get(..10) == now.get(..10) { 11..19 } else { 5..16 };
    or_dash(time.get(part))
}

/// `names` are the endpoint, the player and the event.
fn print_row(
    width: usize,
    at: UnixMillis,
    id: DeliveryId,
    names: [&Option<String>; 3],
    state: Status,
    detail: [Option<String>; 3],
) -> bool {
    let [endpoint, player, event] = names.map(|name| text(name.as_deref()));
    let detail = detail.into_iter().flatten().collect::<Vec<_>>().join(" ");
    let id = format!("{id:.SHORT_ID_DIGITS$}");
    print_columns(width, [short_time(at), id, endpoint, player, event, status(state), detail])
}

fn print_columns(width: usize, cells: [String; 7]) -> bool {
    let spare = width.saturating_sub(80);
    let event = if width >= 120 { 16 } else { 0 };
    let widths =
        [11, SHORT_ID_DIGITS, (11 + spare / 4).min(36), (10 + spare / 8).min(20), event, 9, width];
    let cells = cells.iter().zip(widths).filter(|(_, width)| *width > 0);
    let line = cells.map(|(cell, width)| fit(cell, width)).collect::<Vec<_>>().join(" ");
    print_line(fit(line.trim_end(), width).trim_end())
}

pub fn say_that_it_is_cut(count: usize) {
    print_note(format!("these are the newest {count}; -n 0 lists all"));
}

/// `what` is "attempt" or "delivery".
pub fn say_nothing_matches(reader: &Reader, filter: &Filter, what: &str) -> store::Result<()> {
    if *filter == Filter::default() {
        print_note(format!("the log has no {what} yet"));
        return Ok(());
    }
    print_note(format!("no {what} matches"));
    if let Some(hint) = hint(reader, filter)? {
        print_note(format!("hint: {hint}"));
    }
    Ok(())
}

fn hint(reader: &Reader, filter: &Filter) -> store::Result<Option<String>> {
    let waiting = Filter { statuses: vec![Status::Pending, Status::Sending], ..filter.clone() };
    if filter.statuses.is_empty()
        && reader.deliveries(&waiting, Order::NEWEST_FIRST)?.next().is_some()
    {
        return Ok(Some(
            "some deliveries have had no attempt yet; `hookhop deliveries` lists them".into(),
        ));
    }
    let newest = || -> store::Result<Vec<DeliveryRecord>> {
        reader.deliveries(&Filter::default(), Order::NEWEST_FIRST)?.take(NAMES_COMPARED).collect()
    };
    let (flag, typed, names): (_, _, Vec<String>) = match filter {
        Filter { user: Some(typed), .. } => {
            ("user", typed, newest()?.into_iter().filter_map(|it| it.username).collect())
        }
        Filter { endpoint: Some(typed), .. } => {
            ("endpoint", typed, reader.endpoints()?.into_keys().collect())
        }
        Filter { event: Some(typed), .. } => {
            ("event", typed, newest()?.into_iter().filter_map(|it| it.event).collect())
        }
        _ => return Ok(None),
    };
    let is_typed =
        |name: &str| if flag == "user" { fold(name) == fold(typed) } else { name == typed };
    Ok(match nearest(typed, names.iter().map(String::as_str)) {
        Some(name) if is_typed(name) => None,
        Some(name) => Some(format!("did you mean --{flag} {name:?}?")),
        None => (flag == "user").then(|| "--search finds a player by a part of the name".into()),
    })
}
