//! What a site's support staff do: cancel, erase and report, with keys of their own, and on the record.

mod actions;
mod cancel;
mod erasure;
mod keys;
mod rekey;
mod reports;
