use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::output::{delivery_line, record};
use crate::audit::Order;

pub use super::args::ListingArgs as Args;

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    args.database.read(config, |reader| {
        let count = if args.count == 0 { usize::MAX } else { args.count };
        for delivery in reader.deliveries(&args.filters.filter(), Order::NEWEST_FIRST)?.take(count)
        {
            if !record(&delivery?, args.json, delivery_line) {
                break;
            }
        }
        Ok(ExitCode::SUCCESS)
    })
}
