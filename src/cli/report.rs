use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::output::{fit, or_dash, print_line, print_note, text};
use crate::named::one_of;
use crate::store::{Grouping, ReportRow};
use crate::text::{json_line, printable};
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
        let key = row.key.clone().unwrap_or_default();
        let key = if by == Grouping::Endpoint { csv_text(&key) } else { key };
        let share = row.first_attempt_share.map(|share| format!("{share:.4}")).unwrap_or_default();
        print_line(format!(
            "{key},{delivered},{given_up},{waiting},{skipped},{first_attempt},{share}"
        ));
    }
}

/// A spreadsheet runs a cell that begins like a formula, even in quotes. It also rewrites one that
/// looks like a date or a number, unless that is a short whole one.
fn csv_text(value: &str) -> String {
    let value = printable(value);
    let is_formula = value.trim_start().starts_with(['=', '+', '-', '@']);
    let is_rewritten = value.contains(|c: char| c.is_ascii_digit())
        && value.chars().all(|c| c.is_ascii_digit() || ".-:eE".contains(c))
        && !value.parse::<u32>().is_ok_and(|number| number.to_string() == value);
    let guard = if is_formula || is_rewritten { "'" } else { "" };
    if value.contains([',', ';', '"']) {
        format!("\"{guard}{}\"", value.replace('"', "\"\""))
    } else {
        format!("{guard}{value}")
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_name_stays_text_in_a_spreadsheet() {
        for name in ["=1+1", "-A1", "@a", "007", "1e5", "3-4", "123456789012345678"] {
            assert_eq!(super::csv_text(name), format!("'{name}"));
        }
        for name in ["", "42", "5d41a7c2-90be", "sky-1"] {
            assert_eq!(super::csv_text(name), name);
        }
        assert_eq!(super::csv_text("=a,\"b"), "\"'=a,\"\"b\"");
    }
}
