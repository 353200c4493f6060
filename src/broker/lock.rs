//! Keeps a prefix to one daemon, without letting a dead one keep it.
//!
//! The holder is the only consumer of the empty quorum queue `<prefix>.holder`. It stays that only
//! while it sends heartbeats and its node is reachable, and it asks again and again whether it
//! still is. Nothing is published, so this also works during a memory or disk alarm.
//!
//! Version 0.1 knows only the exclusive queue `<prefix>.lock`, which can outlive its node. We take
//! that too, with `<prefix>.lock.marker` beside it. The two live and die together, so a lock with
//! a marker is judged by `<prefix>.holder`, and a lock without one counts as live.

use lapin::Channel;
use lapin::options::{BasicConsumeOptions, QueueDeclareOptions};
use lapin::types::FieldTable;

use super::queues::quorum_arguments;
use super::{Connection, Error, Result, bounded};

pub struct PrefixLock<'a> {
    connection: &'a Connection,
    prefix: &'a str,
    consuming: Option<(Channel, lapin::Consumer)>,
    has_exclusive_queues: bool,
}

impl<'a> PrefixLock<'a> {
    pub fn new(connection: &'a Connection, prefix: &'a str) -> Self {
        Self { connection, prefix, consuming: None, has_exclusive_queues: false }
    }

    /// One try. After a failure this connection holds nothing.
    pub async fn take(&mut self) -> Result<()> {
        let queue = self.name("holder");
        let declared =
            self.connection.declare(&queue, QueueDeclareOptions::durable(), quorum_arguments());
        if declared.await?.consumer_count() > 0 {
            return Err(Error::Locked);
        }
        let channel = self.connection.channel().await?;
        let options = BasicConsumeOptions { no_ack: true, ..Default::default() };
        let consume =
            channel.basic_consume(queue.into(), "hookhop".into(), options, FieldTable::default());
        let consumer = bounded(consume).await?;
        self.consuming = Some((channel, consumer));
        let confirmed = self.confirm().await;
        if confirmed.is_err()
            && let Some((channel, _consumer)) = self.consuming.take()
        {
            bounded(channel.close(200, "OK".into())).await?;
        }
        confirmed
    }

    /// Asks the broker whether we are the holder now.
    pub async fn confirm(&mut self) -> Result<()> {
        // Two daemons that start together both see two. A queue with no leader reports none.
        if self.connection.look_up(&self.name("holder")).await?.consumer_count() != 1 {
            return Err(Error::Locked);
        }
        if !self.has_exclusive_queues {
            self.take_exclusive_queues().await?;
        }
        Ok(())
    }

    /// It is no error if they are left over from a dead holder.
    async fn take_exclusive_queues(&mut self) -> Result<()> {
        let marker = self.name("lock.marker");
        match self.declare_exclusive(&self.name("lock")).await {
            Err(Error::Locked) => match self.connection.look_up(&marker).await {
                Err(Error::NotFound) => Err(Error::LockedByOldVersion),
                Ok(_) | Err(Error::Locked) => Ok(()),
                Err(error) => Err(error),
            },
            Ok(()) => match self.declare_exclusive(&marker).await {
                Err(Error::Locked) => Ok(()),
                declared => declared.map(|()| self.has_exclusive_queues = true),
            },
            Err(error) => Err(error),
        }
    }

    async fn declare_exclusive(&self, queue: &str) -> Result<()> {
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        self.connection.declare(queue, options, FieldTable::default()).await.map(drop)
    }

    fn name(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.prefix)
    }
}
