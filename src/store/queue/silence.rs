//! How long each endpoint has been silent: its requests have timed out, or failed slowly, with no reply.
//!
//! Each has a clock that only such requests move on, so pauses, our own faults and our downtime do not
//! count. A delivery notes that clock when it joins the backlog.

use std::sync::Arc;
use std::time::Duration;

use rusqlite::params;

use crate::store::write::cache::Silence;
use crate::store::{OldestInBacklog, Result, Transaction};
use crate::time::millis;

impl Transaction<'_> {
    /// Counts the time since the last such request, but no more than `most`.
    pub fn note_silence(&mut self, endpoint: &Arc<str>, most: Duration) -> Result<()> {
        let first = Silence { total_ms: 0, at_last_reply_ms: 0, counted_to: self.now - most };
        let mut silence = self.cache.silences.get(endpoint).copied().unwrap_or(first);
        silence.total_ms += millis(self.now.since(silence.counted_to).min(most));
        self.save_silence(endpoint, Silence { counted_to: self.now, ..silence })
    }

    pub fn note_reply(&mut self, endpoint: &Arc<str>) -> Result<()> {
        match self.cache.silences.get(endpoint).copied() {
            Some(silence) if silence.at_last_reply_ms != silence.total_ms => self
                .save_silence(endpoint, Silence { at_last_reply_ms: silence.total_ms, ..silence }),
            _ => Ok(()),
        }
    }

    /// How long this delivery has waited since its endpoint's last reply, by that endpoint's clock.
    pub fn waited_in_silence(&self, endpoint: &str, oldest: &OldestInBacklog) -> Duration {
        let Some(silence) = self.cache.silences.get(endpoint) else { return Duration::ZERO };
        let since = oldest.silence_mark.max(silence.at_last_reply_ms);
        Duration::from_millis((silence.total_ms - since).try_into().unwrap_or(0))
    }

    fn save_silence(&mut self, endpoint: &Arc<str>, silence: Silence) -> Result<()> {
        let Silence { total_ms, at_last_reply_ms, counted_to } = silence;
        self.sql.prepare_cached("REPLACE INTO silences (endpoint, total_ms, at_last_reply_ms, counted_to) VALUES (?, ?, ?, ?)")?.execute(params![
            endpoint,
            total_ms,
            at_last_reply_ms,
            counted_to
        ])?;
        self.cache.silences.insert(endpoint.clone(), silence);
        Ok(())
    }
}
