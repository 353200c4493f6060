//! Prepares a backup to take the log's place. What the replaced log has ended since stays ended, so
//! that a restore sends nothing again.

mod queries;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::delivery::{Arrival, Delivery, admission};
use crate::engine::Settings;
use crate::engine::record::{Committed, Effects, EngineTransaction, Target};
use crate::files::PartialCopy;
use crate::store::index::summary::Table;
use crate::store::queue::backlog::COPIES_CHECKED;
use crate::store::schema::file;
use crate::store::write::cache::{Cache, highest_seq};
use crate::store::write::generation::GENERATION;
use crate::store::{self, AnyLog, Result, Transaction};
use crate::time::UnixMillis;

/// Results from this long before the backup are taken over too, in case the clock has moved.
const CLOCK_MARGIN: Duration = Duration::from_secs(3600);

/// A copy of a backup that is ready to replace the log. No daemon can start while it exists.
pub struct RestoredLog {
    pub copy: PartialCopy,
    pub restored: Restored,
    pub no_daemon: File,
}

pub struct Restored {
    /// Of the backup's newest entry.
    pub as_of: Option<UnixMillis>,
    /// Whether the old log goes on from the backup and could be read whole, so that no result is missing.
    pub has_old_results: bool,
    pub unfinished: i64,
    /// Given up since the backup, which lacks their events.
    pub given_up_since: i64,
}

/// Changes nothing at `path` yet.
pub fn prepare(backup: &AnyLog, path: &Path, settings: &Arc<Settings>) -> Result<RestoredLog> {
    let no_daemon = store::lock(path)?;
    let copy = store::copy_of(backup, path)?;
    let mut sql = file::connect(&copy.path)?;
    file::migrate(&mut sql)?;
    let restored = Transaction::run(&sql, &mut Cache::load(&sql)?, |log| {
        // It counts as a new log: the broker may hold a backlog that it does not know.
        let forget = "DELETE FROM totals WHERE name = ? OR name GLOB ? || '*'";
        sql.execute(forget, [COPIES_CHECKED, GENERATION])?;
        let newest = "SELECT max(updated_at) FROM deliveries";
        let as_of: Option<UnixMillis> = sql.query_row(newest, [], |row| row.get(0))?;
        let since = as_of.map_or(UnixMillis(0), |time| time - CLOCK_MARGIN);
        let has_old_results = queries::take_over_results(path, since, &sql)?;
        log.cache.has_results_before_restore = true;
        let old_log = file::open_to_read(path);
        log.cache
            .leap_past(old_log.and_then(|old| highest_seq(&old, Table::Attempts)).unwrap_or(0));
        log.save_last_seq(Table::Attempts)?;
        EngineTransaction { log, settings, effects: Effects::default() }.apply_old_results()?;
        let count = "SELECT count(*) FROM deliveries
            WHERE status <> 'delivered' AND status IN ('pending', 'sending', 'failed')";
        let unfinished = sql.query_row(count, [], |row| row.get(0))?;
        let given_up_since = log.forget_known_results()?;
        Ok(Restored { as_of, has_old_results, unfinished, given_up_since })
    })?;
    Ok(RestoredLog { copy, restored, no_daemon })
}

impl EngineTransaction<'_, '_> {
    fn apply_old_results(&mut self) -> Result<()> {
        for (id, ended_at) in self.log.overtaken_by_results()? {
            let found = self.log.find(id)?.zip(self.log.result_before_restore(id)?);
            let Some((mut row, ended)) = found else { continue };
            self.log.now = ended_at;
            if let Some(change) = admission::end_as_before_restore(row.state, ended) {
                row = self.apply(&row, change)?.row;
            }
            if ended.erased && !row.state.erased {
                self.erase(&row)?;
            }
            // Nobody hears of these, and there may be very many.
            self.effects = Effects::default();
        }
        Ok(())
    }

    /// For a message whose delivery this log lacks. `None` unless the replaced log had ended it.
    pub fn take_result_from_before_restore(
        &mut self,
        delivery: &Delivery,
        arrival: Arrival,
    ) -> Result<Option<Committed>> {
        let run = match arrival {
            Arrival::Source => 1,
            Arrival::Copy(progress) => progress.run,
        };
        let ended = self.log.result_before_restore(delivery.id)?;
        let Some(ended) = ended.filter(|it| it.erased || it.progress.run >= run) else {
            return Ok(None);
        };
        let kept = if ended.erased { &delivery.erased() } else { delivery };
        self.apply(Target::New(kept), admission::ended_before_restore(ended)).map(Some)
    }
}
