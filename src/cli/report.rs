use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile, one_of};
use super::output::{fit, or_dash, print_line, print_note, text};
use crate::store::{Grouping, ReportRow};
use crate::text::json_line;
use crate::time::{UnixMillis, parse_bound};

#[derive(clap::Args)]
pub struct Args {
    /// What to count by. Days and months are those of arrival, in UTC
    #[arg(long, default_value = "protocol", ignore_case = true, value_parser = one_of::<Grouping>())]
    by: Grouping,
    /// Only what arrived from this time, or this long ago: 2026-06-01, 30d
    #[arg(long, value_name = "TIME", value_parser = parse_bound)]
    since: Option<UnixMillis>,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    /// Print CSV, for a spreadsheet
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    database: LogFile,
}

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    let rows = args.database.read(config, |reader| reader.report(args.by, args.since))?;
    if args.json {
        rows.iter().for_each(|row| _ = print_line(json_line(row)));
    } else if args.csv {
        print_csv(args.by, &rows);
    } else if rows.is_empty() {
        print_note("the log has no delivery to report on");
    } else {
        print_table(args.by, &rows);
    }
    Ok(ExitCode::SUCCESS)
}

fn print_table(by: Grouping, rows: &[ReportRow]) {
    let width = rows.iter().map(|row| text(row.key.as_deref()).len()).fold(8, usize::max);
    let print = |key: &str, [a, b, c, d, share]: [String; 5]| {
        print_line(format!("{}  {a:>10} {b:>9} {c:>8} {d:>8} {share:>14}", fit(key, width)));
    };
    let headings = ["DELIVERED", "GIVEN UP", "WAITING", "SKIPPED", "FIRST ATTEMPT"];
    print(&by.to_string().to_uppercase(), headings.map(String::from));
    for row in rows {
        let [a, b, c, d] =
            [row.delivered, row.given_up, row.waiting, row.skipped].map(|it| it.to_string());
        let share = row.first_attempt_share.map(|share| format!("{:.1}%", share * 100.0));
        print(&text(row.key.as_deref()), [a, b, c, d, or_dash(share)]);
    }
}

fn print_csv(by: Grouping, rows: &[ReportRow]) {
    print_line(format!(
        "{by},delivered,given_up,waiting,skipped,first_attempt,first_attempt_share"
    ));
    for row in rows {
        let ReportRow { delivered, given_up, waiting, skipped, first_attempt, .. } = row;
        let key = csv_text(row.key.as_deref().unwrap_or_default());
        let share = row.first_attempt_share.map(|share| format!("{share:.4}")).unwrap_or_default();
        print_line(format!(
            "{key},{delivered},{given_up},{waiting},{skipped},{first_attempt},{share}"
        ));
    }
}

/// A spreadsheet would run a cell that begins like a formula, even in quotes.
fn csv_text(value: &str) -> String {
    let value = text(Some(value));
    let guard = if value.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if value.contains([',', ';', '"']) {
        format!("\"{guard}{}\"", value.replace('"', "\"\""))
    } else {
        format!("{guard}{value}")
    }
}
