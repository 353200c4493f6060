//! Printing. Others' text is escaped, colour is for terminals, and a closed pipe is no error.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use serde::Serialize;

use crate::delivery::{Reason, Status};
use crate::store::{AttemptRecord, DeliveryRecord};
use crate::text::{first, json_line, printable};

static COLOUR: LazyLock<bool> = LazyLock::new(|| {
    io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
});

/// Returns false once nobody is reading.
pub fn print_line(line: impl Display) -> bool {
    match writeln!(io::stdout(), "{line}") {
        Ok(()) => true,
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => false,
        Err(error) => {
            print_note(format!("error: cannot write the output: {error}"));
            std::process::exit(1)
        }
    }
}

/// For the person at the terminal, not for a script that reads the output.
pub fn print_note(line: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(&line.to_string()));
}

pub fn record<T: Serialize>(record: &T, json: bool, as_text: impl FnOnce(&T) -> String) -> bool {
    print_line(if json { json_line(record) } else { as_text(record) })
}

pub fn text(value: Option<&str>) -> String {
    value.map_or("-".into(), |value| printable(value).into_owned())
}

/// `None` unless the output is a terminal.
pub fn screen_width() -> Option<usize> {
    let terminal = io::stdout().is_terminal().then(console::Term::stdout)?;
    let stated = || std::env::var("COLUMNS").ok()?.parse().ok();
    Some(terminal.size_checked().map(|(_, columns)| columns.into()).or_else(stated).unwrap_or(80))
}

/// Cut or padded to this many columns of a terminal.
pub fn fit(text: &str, width: usize) -> String {
    let cut = if console::measure_text_width(text) > width {
        console::truncate_str(text, width, "…")
    } else {
        text.into()
    };
    console::pad_str(&cut, width, console::Alignment::Left, None).into_owned()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn count(number: usize, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

pub fn status(status: Status) -> String {
    let colour = match status {
        Status::Delivered => 32,
        Status::Failed => 33,
        Status::Exhausted => 31,
        Status::Skipped => 35,
        Status::Pending | Status::Sending => 36,
    };
    if *COLOUR { format!("\x1b[{colour}m{status:9}\x1b[0m") } else { format!("{status:9}") }
}

fn reason(reason: Option<Reason>) -> String {
    reason.map(|reason| format!("  {reason}")).unwrap_or_default()
}

pub fn attempt_line(attempt: &AttemptRecord) -> String {
    let endpoint = text(attempt.endpoint.as_deref());
    let event = text(attempt.event.as_deref());
    let user = text(attempt.username.as_deref());
    let words = attempt
        .error
        .as_deref()
        .or(attempt.response.as_deref().filter(|_| attempt.status != Status::Delivered));
    let why = attempt
        .diagnosis()
        .filter(|_| attempt.attempt.is_some())
        .map(|it| format!(" ({})", it.title))
        .unwrap_or_default();
    let words =
        words.map(|words| format!(": {}", printable(first(words.trim(), 160)))).unwrap_or_default();
    format!(
        "{}  {}  {endpoint:16} {event:14} {user:12} {}{why}{words}",
        attempt.at.0,
        attempt.delivery_id,
        attempt_result(attempt)
    )
}

pub fn attempt_result(attempt: &AttemptRecord) -> String {
    let number = or_dash(attempt.attempt.map(|number| format!("#{number}")));
    let took = or_dash(attempt.duration_ms.map(|millis| format!("{millis}ms")));
    format!(
        "{number:3} {} {:3} {took:>7}{}",
        status(attempt.status),
        or_dash(attempt.status_code),
        reason(attempt.reason)
    )
}

pub fn delivery_line(delivery: &DeliveryRecord) -> String {
    let endpoint = text(delivery.endpoint.as_deref());
    let event = text(delivery.event.as_deref());
    let user = text(delivery.username.as_deref());
    let next = delivery.next_attempt_at.map(|at| format!("  next at {}", at.0)).unwrap_or_default();
    let result = format!(
        "{} {:3} {:8}",
        status(delivery.status),
        or_dash(delivery.status_code),
        count(delivery.attempts as usize, "try", "tries")
    );
    let line = format!(
        "{}  {}  {endpoint:16} {event:14} {user:12} {result}{}{next}",
        delivery.created_at.0,
        delivery.id,
        reason(delivery.reason)
    );
    line.trim_end().to_owned()
}
