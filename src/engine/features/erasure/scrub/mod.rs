//! Takes erased and pruned players out of the bytes of the log that SQLite no longer uses.
//!
//! `secure_delete` zeroes a row where it is deleted. But when SQLite moves rows between pages, it
//! leaves old copies in the pages' unused space, and no SQL reaches those. `page` finds that space,
//! `pass` zeroes it in the file, and `watch` says when.

mod page;
mod pass;
mod watch;

pub use pass::Scrubber;
pub use watch::scrub_forever;
