//! Writes the daemon's own log lines as text, JSON, or text for the journal, without ever blocking it.

use std::fmt;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;

use crate::mutex::locked;
use crate::text::{json_line, printable};
use crate::time::UnixMillis;

/// Lines past this are dropped, so that a stalled reader of our output cannot stall deliveries.
const MAX_BUFFERED_BYTES: usize = 1 << 20;
const FLUSH_DELAY: Duration = Duration::from_millis(20);

static BUFFER: Mutex<Buffer> =
    Mutex::new(Buffer { bytes: Vec::new(), dropped: 0, is_writing: false });
static CHANGED: Condvar = Condvar::new();

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Text,
    Json,
}

pub fn start(format: Format, level: LevelFilter) -> io::Result<()> {
    let style = Style { format, journal: is_journal() };
    let lines = tracing_subscriber::fmt::layer().event_format(style).with_writer(|| Sink);
    // Other crates' lines may quote URLs and frames, and each of their errors has a line of ours.
    tracing_subscriber::registry()
        .with(Targets::new().with_target("hookhop", level))
        .with(lines)
        .init();
    std::thread::Builder::new().name("log-lines".into()).spawn(write_forever).map(drop)
}

/// Waits a moment for the last lines to be written.
pub fn flush() {
    let _ = CHANGED.wait_timeout_while(locked(&BUFFER), Duration::from_secs(1), |buffer| {
        buffer.is_writing || !buffer.bytes.is_empty()
    });
}

/// systemd names the journal's stream in a variable that children inherit, so it is compared.
pub fn is_journal() -> bool {
    let stream =
        rustix::fs::fstat(io::stderr()).map(|stat| format!("{}:{}", stat.st_dev, stat.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
}

struct Style {
    format: Format,
    /// The journal adds the time itself, and reads the priority from the line's start.
    journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, N> for Style
{
    fn format_event(
        &self,
        _: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let level = *event.metadata().level();
        if self.journal {
            let priorities = [(Level::ERROR, 3), (Level::WARN, 4), (Level::INFO, 6)];
            let known = priorities.iter().find(|(known, _)| *known == level);
            write!(out, "<{}>", known.map_or(7, |(_, priority)| *priority))?;
        }
        match self.format {
            Format::Json => {
                write!(out, r#"{{"timestamp":"{}","level":"{level}""#, UnixMillis::now())?
            }
            Format::Text if !self.journal => write!(out, "{} {level:5} ", UnixMillis::now())?,
            Format::Text => {}
        }
        let mut fields = Fields { format: self.format, out: &mut out, result: Ok(()) };
        event.record(&mut fields);
        fields.result?;
        out.write_str(if self.format == Format::Json { "}\n" } else { "\n" })
    }
}

struct Fields<'a, 'w> {
    format: Format,
    out: &'a mut Writer<'w>,
    result: fmt::Result,
}

impl Visit for Fields<'_, '_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        let is_word =
            !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'"');
        self.result = self.result.and(match (self.format, field.name()) {
            (Format::Json, name) => write!(self.out, r#","{name}":{}"#, json_line(&value)),
            (Format::Text, "message") => self.out.write_str(&printable(value)),
            (Format::Text, name) if is_word => write!(self.out, " {name}={value}"),
            (Format::Text, name) => write!(self.out, " {name}={value:?}"),
        });
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.result = self.result.and(match self.format {
            Format::Json => write!(self.out, r#","{field}":{value}"#),
            Format::Text => write!(self.out, " {field}={value}"),
        });
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }
}

struct Buffer {
    bytes: Vec<u8>,
    dropped: u64,
    is_writing: bool,
}

struct Sink;

impl Write for Sink {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut buffer = locked(&BUFFER);
        if buffer.bytes.is_empty() {
            CHANGED.notify_all();
        }
        if buffer.bytes.len() < MAX_BUFFERED_BYTES {
            buffer.bytes.extend_from_slice(line)
        } else {
            buffer.dropped += 1
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn write_forever() {
    loop {
        drop(
            CHANGED
                .wait_while(locked(&BUFFER), |buffer| buffer.bytes.is_empty())
                .unwrap_or_else(PoisonError::into_inner),
        );
        std::thread::sleep(FLUSH_DELAY);
        let taken = std::mem::replace(
            &mut *locked(&BUFFER),
            Buffer { bytes: Vec::new(), dropped: 0, is_writing: true },
        );
        // With nobody left to read our output there is nobody to tell, either.
        let _ = io::stderr().write_all(&taken.bytes);
        locked(&BUFFER).is_writing = false;
        CHANGED.notify_all();
        if taken.dropped > 0 {
            tracing::warn!(
                lines = taken.dropped,
                "dropped log lines, because they were not read in time; the audit log has every attempt"
            );
        }
    }
}
