//! Keeps a prefix to one daemon, without letting a dead one keep it.
//!
//! A daemon takes the first free one of the exclusive queues `<prefix>.holder.N`. If no other
//! exists, it is the holder. But such a queue can outlive its broker node, so another one proves
//! nothing: we declare the exchange `<prefix>.challenge.N`, which a live daemon deletes within
//! seconds. Nothing is published, so this also works during a memory or disk alarm.
//!
//! The durable exchange `<prefix>.log.N` says that N logs have held the prefix, one after another.
//! It takes no right but to configure, and no queue of the vhost's limit. In a cluster,
//! `<prefix>.epoch.ID` names the last leader's epoch, which PostgreSQL may lose.

use std::sync::Arc;
use std::time::Duration;

use lapin::ExchangeKind;
use lapin::options::{ExchangeDeclareOptions, QueueDeclareOptions};
use lapin::types::FieldTable;
use tokio::time::{Instant, sleep};

use super::{Connection, Error, Result};

/// A holder that has not answered challenges for this long must start no request. Other daemons
/// rely on it, so it may never grow.
pub const MAX_LEASE: Duration = Duration::from_secs(8);
const CHALLENGE_WAIT: Duration = Duration::from_secs(9);
const CHALLENGE_POLL: Duration = Duration::from_millis(200);
/// Seldom, because the broker writes a log line for each that is there.
const LIST_HOLDERS_EVERY: Duration = Duration::from_millis(900);
/// A slot stays taken while its broker node is down, so there must be several.
const SLOTS: usize = 8;
/// More than one, since a takeover that fails adds an epoch of which the broker never hears.
const EPOCHS_COMPARED: usize = 8;
/// Says that an epoch is noted, which a broker that was set up anew cannot say.
const NOTES_EPOCHS: &str = "epoch";

pub struct PrefixLock {
    pub connection: Arc<Connection>,
    prefix: Arc<str>,
    slot: Option<usize>,
}

impl PrefixLock {
    pub fn new(connection: Arc<Connection>, prefix: Arc<str>) -> Self {
        Self { connection, prefix, slot: None }
    }

    /// One try. A daemon shows itself before it looks for others, so two cannot both succeed.
    /// Returns the time from which a lease may be counted.
    pub async fn take(&mut self) -> Result<Instant> {
        let slot = match self.slot {
            Some(slot) => slot,
            None => self.take_free_slot().await?,
        };
        self.slot = Some(slot);
        let taken = self.challenge_others(slot).await;
        if matches!(taken, Err(Error::Locked)) {
            self.slot = None;
            self.delete_queue(&format!("holder.{slot}")).await?;
        }
        taken
    }

    /// Shows that we are alive. In a cluster this is a write, which a cut-off node cannot make.
    pub async fn renew(&mut self) -> Result<()> {
        self.delete_challenge(self.slot.ok_or(Error::Locked)?).await
    }

    pub async fn has_had_generation(&self, generation: i64) -> Result<bool> {
        self.has_exchange(&format!("log.{generation}")).await
    }

    /// Whether a leader has delivered whose epoch is not among these, which are the newest first.
    pub async fn has_had_later_epoch(&self, own: &[String]) -> Result<bool> {
        for id in own.iter().take(EPOCHS_COMPARED) {
            if self.has_exchange(&format!("epoch.{id}")).await? {
                return Ok(false);
            }
        }
        Ok(!own.is_empty() && self.has_exchange(NOTES_EPOCHS).await?)
    }

    /// Notes the first of these, and forgets the others.
    pub async fn note_epoch(&self, own: &[String]) -> Result<()> {
        let Some((newest, earlier)) = own.split_first() else { return Ok(()) };
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        self.declare_exchange(&format!("epoch.{newest}"), durable).await?;
        self.declare_exchange(NOTES_EPOCHS, durable).await?;
        for id in earlier.iter().take(EPOCHS_COMPARED) {
            self.delete_exchange(&format!("epoch.{id}")).await?;
        }
        Ok(())
    }

    async fn has_exchange(&self, suffix: &str) -> Result<bool> {
        let look = ExchangeDeclareOptions { passive: true, ..Default::default() };
        match self.declare_exchange(suffix, look).await {
            Err(Error::NotFound) => Ok(false),
            found => found.map(|()| true),
        }
    }

    /// Also notes the earlier ones, which a broker that was set up anew has forgotten.
    pub async fn note_generation(&self, generation: i64) -> Result<()> {
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        for each in 1..=generation {
            self.declare_exchange(&format!("log.{each}"), durable).await?;
        }
        Ok(())
    }

    async fn take_free_slot(&self) -> Result<usize> {
        for slot in 0..SLOTS {
            match self.declare_exclusive(&format!("holder.{slot}")).await {
                Err(Error::Locked) => {}
                declared => return declared.map(|()| slot),
            }
        }
        Err(Error::Locked)
    }

    /// Fails if the daemon behind any other slot is alive. Returns when we last showed that we are.
    async fn challenge_others(&self, own_slot: usize) -> Result<Instant> {
        let mut alive_at = Instant::now();
        self.delete_challenge(own_slot).await?;
        let mut others = Vec::new();
        for slot in (0..SLOTS).filter(|slot| *slot != own_slot) {
            if self.is_taken(&format!("holder.{slot}")).await? {
                self.declare_challenge(slot, ExchangeDeclareOptions::default()).await?;
                others.push(slot);
            }
        }
        let mut listed_at = Instant::now();
        let deadline = listed_at + CHALLENGE_WAIT;
        let look = ExchangeDeclareOptions { passive: true, ..Default::default() };
        while !others.is_empty() {
            let asked_at = Instant::now();
            self.delete_challenge(own_slot).await?;
            // After so long a silence, another daemon may have taken us for dead.
            if alive_at.elapsed() >= MAX_LEASE {
                return Err(Error::Locked);
            }
            alive_at = asked_at;
            for slot in &others {
                match self.declare_challenge(*slot, look).await {
                    Err(Error::NotFound) => return Err(Error::Locked),
                    unanswered => unanswered?,
                }
            }
            if asked_at >= deadline {
                break;
            }
            sleep(CHALLENGE_POLL).await;
            if listed_at.elapsed() < LIST_HOLDERS_EVERY {
                continue;
            }
            // One that has ended since will never answer, and need not.
            listed_at = Instant::now();
            for slot in std::mem::take(&mut others) {
                if self.is_taken(&format!("holder.{slot}")).await? {
                    others.push(slot);
                }
            }
        }
        Ok(alive_at)
    }

    /// Asks by deleting, since any other way makes the broker log an error for a missing queue.
    async fn is_taken(&self, suffix: &str) -> Result<bool> {
        match self.delete_queue(suffix).await {
            Err(Error::Locked) => Ok(true),
            deleted => deleted.map(|()| false),
        }
    }

    async fn declare_exclusive(&self, suffix: &str) -> Result<()> {
        let options = QueueDeclareOptions { exclusive: true, ..Default::default() };
        self.connection.declare(&self.name(suffix), options, FieldTable::default()).await.map(drop)
    }

    async fn delete_queue(&self, suffix: &str) -> Result<()> {
        let name = self.name(suffix).into();
        let delete = |channel: lapin::Channel| async move {
            channel.queue_delete(name, Default::default()).await
        };
        self.connection.call(delete).await.map(drop)
    }

    async fn declare_challenge(&self, slot: usize, options: ExchangeDeclareOptions) -> Result<()> {
        self.declare_exchange(&format!("challenge.{slot}"), options).await
    }

    async fn declare_exchange(&self, suffix: &str, options: ExchangeDeclareOptions) -> Result<()> {
        let name = self.name(suffix).into();
        let declare = |channel: lapin::Channel| async move {
            channel.exchange_declare(name, ExchangeKind::Fanout, options, Default::default()).await
        };
        self.connection.call(declare).await
    }

    async fn delete_challenge(&self, slot: usize) -> Result<()> {
        self.delete_exchange(&format!("challenge.{slot}")).await
    }

    async fn delete_exchange(&self, suffix: &str) -> Result<()> {
        let name = self.name(suffix).into();
        let delete = |channel: lapin::Channel| async move {
            channel.exchange_delete(name, Default::default()).await
        };
        self.connection.call(delete).await
    }

    fn name(&self, suffix: &str) -> String {
        format!("{}.{suffix}", self.prefix)
    }
}
