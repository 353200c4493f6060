use std::os::unix::fs::MetadataExt;
use std::process::ExitCode;
use std::time::Duration;

use super::args::{CommandResult, ConfigFile, ListingArgs};
use super::listing::{Listing, say_nothing_matches};
use super::output::{print_line, print_note, text};
use crate::store::{self, AttemptRecord, BacklogNotice, Filter, Order, Reader};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Keep printing attempts as they are made
    #[arg(short, long)]
    follow: bool,
    #[command(flatten)]
    listing: ListingArgs,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let listing = &args.listing;
    let path = args.listing.database.path(config)?;
    let filter = listing.filter.clone();
    let table = Listing::new(listing.json);
    let print = |attempt: &AttemptRecord| table.attempt(attempt);
    let mut cursor = None;
    let mut followed = None;
    let mut last_notice = None;
    if args.follow && !path.exists() {
        print_note(format!("waiting for the audit log {}", path.display()));
    }
    loop {
        // A log that was replaced counts from the start again.
        let identity = path.metadata().ok().map(|file| (file.ino(), file.created().ok()));
        if std::mem::replace(&mut followed, identity) != identity && cursor.is_some() {
            cursor = Some(0);
            last_notice = Some(0);
        }
        let printed = Reader::open(&path).and_then(|reader| {
            let end = match cursor {
                None if listing.count > 0 => print_last(&reader, &filter, listing.count, print),
                _ => print_after(&reader, &filter, cursor.unwrap_or(0), print),
            };
            if !args.follow && end.is_ok() && table.printed.get() == 0 {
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
                Some(0)
            }
            Err(error) if args.follow && cursor.is_some() && error.is_temporary() => cursor,
            Err(error) => return Err(error.problem("read", &path)),
        };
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
    let search = reader.attempts(filter, Order::NEWEST_FIRST)?;
    let end = search.end();
    let newest: Vec<_> = search.take(count).collect::<store::Result<_>>()?;
    Ok(newest.iter().rev().all(print).then_some(end))
}

fn print_after(
    reader: &Reader,
    filter: &Filter,
    cursor: i64,
    print: impl Fn(&AttemptRecord) -> bool,
) -> store::Result<Option<i64>> {
    let search = reader.attempts(filter, Order::After(cursor))?;
    let end = search.end();
    for attempt in search {
        if !print(&attempt?) {
            return Ok(None);
        }
    }
    Ok(Some(end))
}
