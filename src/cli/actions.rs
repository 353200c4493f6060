use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile, LogFile};
use super::listing::say_that_it_is_cut;
use super::output::{print_note, record, text};
use crate::store::{ActionFilter, ActionRecord};
use crate::text::printable;

const PAGE_SIZE: usize = 1000;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    filter: ActionFilter,
    /// How many to list; 0 for all
    #[arg(short = 'n', long = "lines", value_name = "N", default_value_t = 50)]
    count: usize,
    /// Print one JSON object a line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    database: LogFile,
}

pub fn run(args: Args, config: &ConfigFile) -> CommandResult {
    args.database.read(config, |reader| {
        let mut before = i64::MAX;
        let mut printed = 0;
        loop {
            let page = reader.actions(&args.filter, before, PAGE_SIZE)?;
            for action in &page {
                if printed == args.count && printed > 0 {
                    say_that_it_is_cut(printed);
                    return Ok(ExitCode::SUCCESS);
                }
                if !record(action, args.json, as_line) {
                    return Ok(ExitCode::SUCCESS);
                }
                printed += 1;
                before = action.seq;
            }
            if page.len() < PAGE_SIZE {
                break;
            }
        }
        if printed == 0 {
            print_note("no action matches");
        }
        Ok(ExitCode::SUCCESS)
    })
}

fn as_line(record: &ActionRecord) -> String {
    let ActionRecord { at, by, action, endpoint, count, detail, .. } = record;
    let endpoint = text(endpoint.as_deref());
    let detail = printable(detail.as_deref().unwrap_or_default());
    let line =
        format!("{}  {:18} {action:7} {endpoint:16} {count:5}  {detail}", at.0, printable(by));
    line.trim_end().to_owned()
}
