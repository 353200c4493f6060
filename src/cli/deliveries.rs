use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::listing::{Listing, say_nothing_matches};
use crate::store::Order;

pub use super::args::ListingArgs as Args;

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    args.database.read(config, |reader| {
        let count = if args.count == 0 { usize::MAX } else { args.count };
        let filter = &args.filter;
        let listing = Listing::new(args.json);
        for delivery in reader.deliveries(filter, Order::NEWEST_FIRST)?.take(count) {
            if !listing.delivery(&delivery?) {
                break;
            }
        }
        if listing.printed.get() == 0 {
            say_nothing_matches(reader, filter, "delivery")?;
        }
        Ok(ExitCode::SUCCESS)
    })
}
