use std::process::ExitCode;

use super::args::{CommandResult, ConfigFile};
use super::listing::{Listing, say_nothing_matches, say_that_it_is_cut};
use crate::store::Order;

pub use super::args::ListingArgs as Args;

pub fn run(args: &Args, config: &ConfigFile) -> CommandResult {
    args.database.read(config, |reader| {
        let count = args.count();
        let filter = &args.filter;
        let listing = Listing::new(args.json);
        for delivery in reader.deliveries(filter, Order::NEWEST_FIRST)? {
            if count > 0 && listing.printed.get() == count {
                say_that_it_is_cut(count);
                break;
            }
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
