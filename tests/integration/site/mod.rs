//! What a ranking site needs to go live: its defaults, its saves and syncs, and the feed of results.

mod defaults;
mod feed;
mod going_live;
mod history;
mod saving;
mod syncing;
