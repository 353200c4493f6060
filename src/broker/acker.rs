//! Sends a channel's acks. Each costs the broker time, so one covers many messages where it can.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use futures_util::future::try_join_all;
use lapin::Channel;
use lapin::options::BasicAckOptions;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::Result;
use super::timeout::with_call_timeout;
use super::window::{Crowding, Window};
use crate::mutex::locked;

/// How long an ack waits for earlier messages, so that one `multiple` ack can cover them all.
const ACK_BATCH_DELAY: Duration = Duration::from_millis(30);

pub struct Acker {
    channel: Channel,
    prefetch: u16,
    tags: Mutex<Tags>,
    work: Notify,
}

#[derive(Default)]
struct Tags {
    /// Delivered to us, with no permission to ack yet.
    unacked: BTreeSet<u64>,
    ready: Vec<(u64, Instant)>,
    crowding: Crowding,
}

impl Tags {
    /// The acks to send now, and for each whether it covers all tags below it.
    fn take(&mut self, waited_since: Instant) -> Vec<(u64, bool)> {
        let first_unacked = self.unacked.first().copied().unwrap_or(u64::MAX);
        let covering = self
            .ready
            .extract_if(.., |(tag, _)| *tag < first_unacked)
            .map(|(tag, _)| (tag, true))
            .max();
        let late = self
            .ready
            .extract_if(.., |(_, since)| *since <= waited_since)
            .map(|(tag, _)| (tag, false));
        covering.into_iter().chain(late).collect()
    }
}

impl Window for Acker {
    fn is_open(&self) -> bool {
        self.channel.status().connected()
    }

    fn is_crowded(&self) -> bool {
        self.tags().crowding.is_crowded()
    }

    fn release(&self, tag: u64) {
        let tags = &mut *self.tags();
        tags.unacked.remove(&tag);
        tags.crowding.update(tags.unacked.len(), self.prefetch.into());
        tags.ready.push((tag, Instant::now()));
        self.work.notify_one();
    }
}

impl Acker {
    pub fn new(channel: Channel, prefetch: u16) -> Arc<Self> {
        Arc::new(Self { channel, prefetch, tags: Mutex::default(), work: Notify::new() })
    }

    fn tags(&self) -> MutexGuard<'_, Tags> {
        locked(&self.tags)
    }

    /// Must be called in the order of delivery, so that no covering ack can pass an unseen tag.
    pub fn hold(&self, tag: u64) {
        let tags = &mut *self.tags();
        tags.unacked.insert(tag);
        tags.crowding.update(tags.unacked.len(), self.prefetch.into());
    }

    /// Ends when an ack fails, which means that the channel is gone and its messages are requeued.
    pub async fn run(self: Arc<Self>) -> Result<()> {
        loop {
            if self.tags().ready.is_empty() {
                self.work.notified().await;
            } else {
                let _ = timeout(ACK_BATCH_DELAY, self.work.notified()).await;
            }
            // Lets the rest of the messages that one fsync has freed catch up.
            tokio::task::yield_now().await;
            self.send(Instant::now().checked_sub(ACK_BATCH_DELAY).unwrap_or_else(Instant::now))
                .await?;
        }
    }

    pub async fn send(&self, waited_since: Instant) -> Result<()> {
        let acks = self.tags().take(waited_since);
        let acks = acks
            .into_iter()
            .map(|(tag, multiple)| self.channel.basic_ack(tag, BasicAckOptions { multiple }));
        with_call_timeout(try_join_all(acks)).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_ack_covers_a_message_that_is_still_held() {
        let now = Instant::now();
        let ready = [5, 1, 4, 2].map(|tag| (tag, now)).into();
        let mut tags = Tags { unacked: [3, 6].into(), ready, ..Tags::default() };
        assert_eq!(tags.take(now - ACK_BATCH_DELAY), [(2, true)]);
        assert_eq!(tags.take(now), [(5, false), (4, false)]);
        assert_eq!(tags.take(now), []);
    }
}
