//! A loss of power: the log goes back to what it was at its last fsync.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::sleep;

use crate::files::beside;
use crate::store::ON_FSYNC;

const FILES: [&str; 2] = ["", "-wal"];

fn on_disk(log: &Path) -> PathBuf {
    log.with_file_name("on-disk.db")
}

fn copy(from: &Path, to: &Path) {
    FILES.iter().for_each(|end| _ = std::fs::copy(beside(from, end), beside(to, end)).unwrap());
}

/// What was written before this counts as on disk, as the kernel may have written it back.
pub async fn fail_after(span: Duration, log: &Path) {
    let keep: fn(&Path) = |log| copy(log, &on_disk(log));
    keep(log);
    ON_FSYNC.set(Some(keep));
    sleep(span).await;
    ON_FSYNC.set(None);
}

/// Makes the log that the next start finds.
pub fn put_what_is_left_at(log: &Path) {
    copy(&on_disk(log), log);
}
