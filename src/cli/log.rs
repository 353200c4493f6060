use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;
use std::time::Duration;

use super::args::{CommandResult, ConfigFile, ListingArgs};
use super::listing::{Listing, say_nothing_matches, say_that_it_is_cut};
use super::output::{print_line, print_note, text};
use crate::store::{self, AttemptRecord, BacklogNotice, Filter, Order, Reader};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Keep printing attempts as they are made
    #[arg(short, long)]
    follow: bool,
    /// List all lines after the one with this seq, which --json shows
    #[arg(long, value_name = "SEQ", conflicts_with = "count")]
    after: Option<i64>,
    #[command(flatten)]
    listing: ListingArgs,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let listing = &args.listing;
    let path = args.listing.database.path(config)?;
    let filter = listing.filter.clone();
    let table = Listing::new(listing.json);
    let print = |attempt: &AttemptRecord| table.attempt(attempt);
    let count = match listing.count {
        None if args.follow => ListingArgs::USUAL_COUNT,
        _ => listing.count(),
    };
    let mut cursor = args.after;
    let mut has_read = false;
    let mut followed = None;
    let mut last_notice = None;
    if args.follow && !path.exists() {
        print_note(format!("waiting for the audit log {}", path.display()));
    }
    loop {
        // A log that was replaced counts its notices from the start again. Its lines' seq goes on.
        let identity = path.metadata().ok().map(|file| (file.ino(), file.created().ok()));
        if std::mem::replace(&mut followed, identity) != identity && has_read {
            last_notice = Some(0);
        }
        let printed = Reader::open(&path).and_then(|reader| {
            let end = match cursor {
                None if count > 0 => print_last(&reader, &filter, count, print),
                _ => print_after(&reader, &filter, cursor.unwrap_or(0), print),
            };
            if !args.follow && args.after.is_none() && end.is_ok() && table.printed.get() == 0 {
                say_nothing_matches(&reader, &filter, "attempt")?;
            }
            last_notice = Some(print_notices(&reader, listing, &filter, last_notice)?);
            end
        });
        cursor = match printed {
            Ok(Some(end)) if args.follow => Some(end),
            Ok(_) => return Ok(ExitCode::SUCCESS),
            Err(store::Error::Absent) if args.follow => {
                last_notice = Some(0);
                cursor.or(Some(0))
            }
            Err(store::Error::Partial) if args.follow => cursor,
            Err(error) if args.follow && has_read && error.is_temporary() => cursor,
            Err(error) => return Err(error.problem("read", &path)),
        };
        has_read = true;
        std::thread::sleep(POLL);
    }
}

/// Says when a backlog begins or has drained. Returns the seq that it read up to.
fn print_notices(
    reader: &Reader,
    listing: &ListingArgs,
    filter: &Filter,
    after: Option<i64>,
) -> store::Result<i64> {
    let notices = reader.backlog_notices(after)?;
    let is_wanted = |notice: &&BacklogNotice| {
        let of_endpoint =
            Filter { endpoint: Some(notice.endpoint.to_string()), ..Filter::default() };
        after.is_some() && (*filter == Filter::default() || *filter == of_endpoint)
    };
    for notice in notices.iter().filter(is_wanted) {
        let words = match notice.began_as {
            Some(reason) => format!("a backlog has begun ({reason})"),
            None => "the backlog has drained".into(),
        };
        let line = format!("{}  {}: {words}", notice.at, text(Some(&notice.endpoint)));
        // Each line of JSON output is an attempt.
        if listing.json { print_note(line) } else { _ = print_line(line) }
    }
    Ok(notices.last().map(|notice| notice.seq).or(after).unwrap_or(0))
}

/// Both return the seq that they read up to, or `None` once the output is closed.
fn print_last(
    reader: &Reader,
    filter: &Filter,
    count: usize,
    print: impl Fn(&AttemptRecord) -> bool,
) -> store::Result<Option<i64>> {
    let mut search = reader.attempts(filter, Order::NEWEST_FIRST)?;
    let end = search.end();
    let newest: Vec<_> = search.by_ref().take(count).collect::<store::Result<_>>()?;
    if search.next().is_some() {
        say_that_it_is_cut(count);
    }
    Ok(newest.iter().rev().all(print).then_some(end))
}

fn print_after(
    reader: &Reader,
    filter: &Filter,
    cursor: i64,
    print: impl Fn(&AttemptRecord) -> bool,
) -> store::Result<Option<i64>> {
    let search = reader.attempts(filter, Order::After(cursor))?;
    let end = search.end().max(cursor);
    for attempt in search {
        if !print(&attempt?) {
            return Ok(None);
        }
    }
    Ok(Some(end))
}
